"""Who runs a job's tiles. This module has the interface, and this process's own implementation."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Protocol

from fressdet.errors import InputError, first_line
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.runner import Backend
from fressdet.pipeline.scan import Scan, TileResult
from fressdet.pipeline.tiling import Tile

Collect = Callable[[], list[TileResult]]


def unexpected(name: str, error: Exception) -> InputError:
    """Word a library's own error as a fault of one input."""
    remedy = "try a smaller --tile" if isinstance(error, MemoryError) else "check the file, or report it to us"
    return InputError(f"{name}: failed unexpectedly ({type(error).__name__}: {first_line(error)}); {remedy}")


class Workers(Protocol):
    spec: ModelSpec
    largest_side: int | None
    block_size: int  # tiles handed over at a time

    def capacity(self) -> int:
        """How many blocks to start before waiting for the first."""
        ...

    def start(self, files: Sequence[str], scan: Scan, tiles: Sequence[Tile]) -> Collect:
        """Begin some tiles of the image in `files`, or of a mosaic, which knows its own."""
        ...

    def close(self) -> None: ...


class LocalWorkers:
    """One thread reads the next tile while the network runs this one."""

    block_size = 1

    def __init__(self, backend: Backend) -> None:
        self.spec, self.largest_side, self._backend = backend.spec, backend.largest_side, backend
        self._reader = ThreadPoolExecutor(1, "fressdet-reader")

    def capacity(self) -> int:
        return 2

    def start(self, files: Sequence[str], scan: Scan, tiles: Sequence[Tile]) -> Collect:
        patches = [self._reader.submit(copy_context().run, scan.read, tile) for tile in tiles]
        return lambda: [
            scan.detect(self._backend, tile, patch.result()) for tile, patch in zip(tiles, patches, strict=True)
        ]

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
