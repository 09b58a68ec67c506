"""Runs tiles on a Dask cluster. Workers read the inputs themselves, at the same paths, and send back only boxes."""

import logging
import os
import tempfile
import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import distributed

from fressdet import __version__
from fressdet.batch.workers import Collect
from fressdet.errors import FressDetError, InputError, ModelError, first_line
from fressdet.loading import Hardware, load_backend, read_spec
from fressdet.model.locate import Model, is_engine, locate, read_model_file
from fressdet.pipeline.options import Options
from fressdet.pipeline.runner import Backend
from fressdet.pipeline.scan import Scan, TileResult
from fressdet.pipeline.tiling import Tile
from fressdet.raster.opening import open_source
from fressdet.runtime.engine_file import read_engine, sidecar

_CONNECT_SECONDS = 15
_WORKER_SECONDS = 120


class _ModelHolder(distributed.WorkerPlugin):
    """The scheduler gives one to every worker, also to those that join later."""

    def __init__(self, files: dict[str, bytes], hardware: Hardware) -> None:
        self._files, self._hardware, self._version = files, hardware, __version__

    def setup(self, worker: Any) -> None:
        self._hardware = replace(self._hardware, threads=self._hardware.threads or worker.state.nthreads)
        self._backend: Backend | None = None
        self.lock = threading.Lock()  # one tile takes all the worker's threads, while its other tasks read

    def backend(self) -> Backend:
        if self._version != __version__:
            raise ModelError(
                f"a worker has FressDet {__version__}, and the job {self._version}; install one version everywhere"
            )
        with self.lock:
            if self._backend is None:
                with tempfile.TemporaryDirectory() as folder:
                    for name, content in self._files.items():
                        Path(folder, name).write_bytes(content)
                    self._backend = load_backend(Path(folder, next(iter(self._files))), self._hardware)
            return self._backend


def _try_block(*arguments: Any) -> list[TileResult] | FressDetError:
    """A bad file comes back as a value. Raised, it would be logged with a traceback, and its cause may not pickle."""
    try:
        return _run_block(*arguments)
    except FressDetError as error:
        return type(error)(str(error))


def _run_block(holder_name: str, files: Sequence[str], options: Options, tiles: Sequence[Tile]) -> list[TileResult]:
    holder: Any = distributed.get_worker().plugins[holder_name]
    backend, results = holder.backend(), []
    with closing(open_source(files, options.axes, options.crs)) as source:
        scan = Scan(backend.spec, source, options)
        if not set(tiles) <= set(scan.grid):
            raise InputError(f"{source.name}: is another image on a worker; give every machine the same files")
        for tile in tiles:
            patch = scan.read(tile)
            with holder.lock:
                results.append(scan.detect(backend, tile, patch))
    return results


class ClusterWorkers:
    """Dask runs a lost worker's blocks again elsewhere."""

    block_size = 4

    def __init__(self, address: str, model: Model, hardware: Hardware) -> None:
        path = locate(model)
        self.spec, self._address = read_spec(path), address
        self.largest_side = read_engine(path)[1].profile.size if is_engine(path) else None
        files = {file.name: read_model_file(file) for file in ([path, sidecar(path)] if is_engine(path) else [path])}
        self._holder = f"fressdet-{uuid.uuid4().hex}"
        try:
            self._client: Any = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            self._client.register_plugin(_ModelHolder(files, hardware), name=self._holder)
            if not self._client.nthreads():
                logging.getLogger("fressdet").warning("%s has no workers yet; waiting for one", address)
                self._client.wait_for_workers(1, _WORKER_SECONDS)
        except (OSError, ValueError, ImportError, distributed.TimeoutError) as error:
            raise FressDetError(
                f"{address}: no Dask cluster with FressDet answers ({first_line(error)}); check the address, and start "
                "dask scheduler and dask worker where FressDet is installed"
            ) from error
        self._capacity = 4 * sum(self._client.nthreads().values())

    def capacity(self) -> int:
        return self._capacity

    def start(self, files: Sequence[str], scan: Scan, tiles: Sequence[Tile]) -> Collect:
        located = [os.path.abspath(file) if os.path.exists(file) else file for file in files]
        lost = FressDetError(f"{self._address}: the scheduler was lost; run the same command again to resume")
        if self._client.status != "running":
            raise lost
        future = self._client.submit(_try_block, self._holder, located, scan.options, list(tiles), pure=False)

        def collect() -> list[TileResult]:
            try:
                results: list[TileResult] | FressDetError = future.result()
                self._capacity = 4 * max(sum(self._client.nthreads().values()), 1)
            except distributed.KilledWorker as error:
                raise InputError(
                    f"{files[0]}: every worker that took it died; give them more memory, or lower --tile"
                ) from error
            except (CancelledError, OSError) as error:
                raise lost from error
            if isinstance(results, FressDetError):
                raise results
            return results

        return collect

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be gone
            self._client.unregister_worker_plugin(self._holder)
        self._client.close()
