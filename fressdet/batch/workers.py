"""Who runs a job's tiles. This module has the interface, and this process's own implementation."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from typing import Protocol

from fressdet.allocator import return_freed_memory
from fressdet.errors import InputError, first_line
from fressdet.loading import Hardware, load_backend
from fressdet.model.locate import Model, is_engine, locate
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.runner import lanes_of, wants_one_shape
from fressdet.pipeline.scan import Scan, TileResult
from fressdet.pipeline.tiling import Tile
from fressdet.threads import usable_cpus

Collect = Callable[[], list[TileResult]]


def unexpected(name: str, error: Exception) -> InputError:
    """Word a library's own error as a fault of one input."""
    remedy = "try a smaller --tile" if isinstance(error, MemoryError) else "check the file, or report it to us"
    return InputError(f"{name}: failed unexpectedly ({type(error).__name__}: {first_line(error)}); {remedy}")


class Workers(Protocol):
    spec: ModelSpec
    largest_side: int | None
    wants_one_shape: bool  # for all the tiles of an image
    block_size: int  # tiles handed over at a time

    def capacity(self) -> int:
        """Return how many blocks to start before waiting for the first."""
        ...

    def start(self, files: Sequence[str], scan: Scan, tiles: Sequence[Tile]) -> Collect:
        """Begin some tiles of the image in `files`, or of a mosaic, which knows its own."""
        ...

    def close(self) -> None: ...


class LocalWorkers:
    """One thread reads ahead, while two tiles run side by side: in a GPU's lanes, or on half of the cores each.

    Threads that share one tile wait for each other after every layer, and so for whichever the reader has displaced.
    """

    block_size = 1

    def __init__(self, model: Model, hardware: Hardware) -> None:
        threads = hardware.threads or usable_cpus()
        on_cpu = hardware.device == "cpu" or not (hardware.device or is_engine(locate(model)))
        shares = 2 if on_cpu and threads % 2 == 0 else 1
        self._backend = load_backend(model, replace(hardware, threads=threads // shares))
        self._lanes, self.wants_one_shape = max(shares, lanes_of(self._backend)), wants_one_shape(self._backend)
        self.spec, self.largest_side = self._backend.spec, self._backend.largest_side
        return_freed_memory(self)
        self._reader = ThreadPoolExecutor(1, "fressdet-reader")
        self._runners = ThreadPoolExecutor(self._lanes, "fressdet-runner")

    def capacity(self) -> int:
        return self._lanes + 1

    def start(self, files: Sequence[str], scan: Scan, tiles: Sequence[Tile]) -> Collect:
        def begin(tile: Tile) -> Future[TileResult]:
            patch = self._reader.submit(copy_context().run, scan.read_for, self._backend, tile)
            return self._runners.submit(copy_context().run, lambda: scan.detect(self._backend, tile, patch.result()))

        results = list(map(begin, tiles))
        return lambda: [result.result() for result in results]

    def close(self) -> None:
        for pool in (self._reader, self._runners):
            pool.shutdown(cancel_futures=True)
