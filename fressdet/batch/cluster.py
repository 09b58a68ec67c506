"""Runs tiles on a Dask cluster. Workers read the inputs themselves, at the same paths, and send back only boxes."""

import logging
import tempfile
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import distributed

from fressdet import __version__
from fressdet.batch.workers import Collect, unexpected
from fressdet.errors import FressDetError, InputError, ModelError, first_line
from fressdet.loading import Hardware, load_backend, read_spec
from fressdet.model.locate import Model, is_engine, locate, read_model_file
from fressdet.pipeline.runner import Backend, lanes_of
from fressdet.pipeline.scan import Scan
from fressdet.pipeline.tile_steps import TileResult, TileSteps
from fressdet.pipeline.tiling import Tile
from fressdet.pipeline.view import hints_for
from fressdet.raster.mosaic import MosaicSource
from fressdet.raster.reader import Hints, absolute, open_with
from fressdet.raster.source import Source
from fressdet.runtime.devices import parse_device
from fressdet.runtime.engine_file import read_engine, sidecar
from fressdet.spelling import Spelling, spelled_as

_CONNECT_SECONDS = 15
_WORKER_SECONDS = 120


class _ModelHolder(distributed.WorkerPlugin):
    """The scheduler gives one to every worker, also to those that join later."""

    def __init__(self, files: dict[str, bytes], hardware: Hardware) -> None:
        self._files, self._hardware, self._version = files, hardware, __version__

    def setup(self, worker: Any) -> None:
        self._hardware = replace(self._hardware, threads=self._hardware.threads or worker.state.nthreads)
        self._backend: Backend | None = None
        self._lock = threading.Lock()

    def backend(self) -> Backend:
        if self._version != __version__:
            raise ModelError(
                f"a worker has FressDet {__version__}, and the job {self._version}; install one version everywhere"
            )
        with self._lock:
            if self._backend is None:
                with tempfile.TemporaryDirectory() as folder:
                    for name, content in self._files.items():
                        Path(folder, name).write_bytes(content)
                    self._backend = load_backend(Path(folder, next(iter(self._files))), self._hardware)
                # On a CPU one tile takes all the worker's threads, while its other tasks read.
                self.turns = threading.Semaphore(lanes_of(self._backend))
            return self._backend


@dataclass(frozen=True)
class _Block:
    """Some tiles, with all that was decided about their image, so that every worker reads it alike."""

    name: str
    open: Callable[[], Source]
    shape: tuple[int, int]
    steps: TileSteps  # detached
    tiles: Sequence[Tile]


class _Answer(NamedTuple):
    results: list[TileResult]
    failed_members: dict[str, str]  # of a mosaic


def _try_block(holder_name: str, block: _Block) -> _Answer | FressDetError:
    """A fault comes back as a value. Raised, it would be logged with a traceback, and look like the cluster's own."""
    try:
        with spelled_as(Spelling.COMMAND):
            return _run_block(distributed.get_worker().plugins[holder_name], block)
    except FressDetError as error:
        return type(error)(str(error))  # its cause may not pickle
    except Exception as error:
        return unexpected(block.name, error)


def _run_block(holder: Any, block: _Block) -> _Answer:
    backend, results = holder.backend(), []
    with closing(block.open()) as source:
        if (source.rows, source.cols) != block.shape:
            raise InputError(f"{source.name}: is another image on a worker; give every machine the same files")
        steps = block.steps.on(source)
        steps.expect(block.tiles)
        for tile in block.tiles:
            patch = steps.read_for(backend, tile)
            with holder.turns:
                results.append(steps.detect(backend, tile, patch))
        return _Answer(results, source.failures if isinstance(source, MosaicSource) else {})


def _block_of(files: Sequence[str], hints: Hints, scan: Scan, tiles: Sequence[Tile]) -> _Block:
    source = scan.image.source
    if isinstance(source, MosaicSource):
        layout = source.near(scan.image.stored_windows([scan.window_of(tile) for tile in tiles]))
        reopen: Callable[[], Source] = partial(MosaicSource, layout)
    else:
        reopen = partial(open_with, absolute(files), hints)
    return _Block(source.name, reopen, (source.rows, source.cols), scan.detached(), list(tiles))


class ClusterWorkers:
    """Dask runs a lost worker's blocks again elsewhere."""

    block_size = 4

    def __init__(self, address: str, model: Model, hardware: Hardware) -> None:
        path = locate(model)
        self.spec, self._address = read_spec(path), address
        self.largest_side = read_engine(path)[1].profile.size if is_engine(path) else None
        self.wants_one_shape = not is_engine(path) and parse_device(hardware.device or "cpu") is not None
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
        source, block = scan.image.source, _block_of(files, hints_for(self.spec, scan.options), scan, tiles)
        lost = FressDetError(f"{self._address}: the scheduler was lost; run the same command again to resume")
        if self._client.status != "running":
            raise lost
        future = self._client.submit(partial(_try_block, self._holder, block), pure=False)

        def collect() -> list[TileResult]:
            try:
                answer: _Answer | FressDetError = future.result()
                self._capacity = 4 * max(sum(self._client.nthreads().values()), 1)
            except distributed.KilledWorker as error:
                raise InputError(
                    f"{block.name}: every worker that took it died; give them more memory, or lower --tile"
                ) from error
            except (CancelledError, OSError) as error:
                raise lost from error
            if isinstance(answer, FressDetError):
                raise answer
            if isinstance(source, MosaicSource):
                source.failures |= answer.failed_members
            return answer.results

        return collect

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be gone
            self._client.unregister_worker_plugin(self._holder)
        self._client.close()
