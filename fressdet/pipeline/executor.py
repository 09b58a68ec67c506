"""The one way to schedule tiles: an `Executor` starts blocks of them, and `in_order` keeps it busy.

`ThreadExecutor` runs them in this process, and `batch.cluster` has the one that runs them on other machines.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import chain, islice
from typing import NamedTuple, Protocol, TypeVar

from fressdet.model.backend import Backend, Runner
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.tile_steps import TileResult, TileSteps
from fressdet.pipeline.tiling import Tile
from fressdet.raster.sources.source import Source

T = TypeVar("T")


class TileReader:
    """Reads the tiles of one open image. A kind of input overrides `read` to check or to add something."""

    def __init__(self, steps: TileSteps) -> None:
        self.steps = steps
        self.last_read: threading.Event | None = None  # set once the block that was started last has been read

    def read(self, backend: Backend, tile: Tile) -> Callable[[], TileResult]:
        """Read a tile, and return the rest of its work, which no longer needs the image's files."""
        patch = self.steps.read_for(backend, tile)
        return lambda: self.steps.detect(backend, tile, patch)

    def portable(self, tiles: Sequence[Tile]) -> Callable[[], "TileReader"]:
        """Return a function that can be pickled, and that opens a reader of these tiles on another machine."""
        raise TypeError(f"{self.steps.image.source.name} exists only in this process")


class Block(NamedTuple):
    """Some tiles of one image. An image's blocks are started in the order that `Scan.begin` announced."""

    reader: TileReader
    tiles: Sequence[Tile]


class Pending(Protocol):
    def result(self) -> list[TileResult]:
        """Wait for a block, and return the result of each tile, or raise what went wrong."""
        ...


class Executor(Protocol):
    spec: ModelSpec
    largest_side: int | None
    wants_one_shape: bool  # for all the tiles of an image
    block_size: int  # tiles to hand over at a time
    runner: Runner  # for a few small runs apart from any tile

    def capacity(self) -> int:
        """Return how many blocks to start before waiting for the first."""
        ...

    def start(self, block: Block, alone: bool = False) -> Pending:
        """Begin a block. One that is `alone` has no other to share the machine with."""
        ...

    def close(self) -> None:
        """Drop the blocks that have not begun. No image is being read once this returns."""
        ...


def in_order(executor: Executor, blocks: Iterable[tuple[T, Block | None]]) -> Iterator[tuple[T, Pending]]:
    """Start each block as the executor has room, and yield it to be waited for, with its tag. None has no tiles."""
    waiting = iter(blocks)
    first = list(islice(waiting, 2))
    started = deque[tuple[T, Pending]]()
    for tag, block in chain(first, waiting):
        started.append((tag, executor.start(block, alone=len(first) == 1) if block else _now(list)))
        while len(started) >= executor.capacity():
            yield started.popleft()
    while started:
        yield started.popleft()


class ThreadExecutor:
    """Keeps a backend's lanes busy, while one more tile is read. It starts no thread until it has several tiles.

    Args:
        backend: Runs the network.
        pool: Threads to borrow, if several executors share them.
        callers_source: What the caller opened. It is read on the thread that calls `start`, whose GDAL settings then
            apply. If it is in memory, a backend of one lane runs one tile after another, which takes less memory.
    """

    block_size = 1

    def __init__(
        self,
        backend: Backend,
        pool: ThreadPoolExecutor | None = None,
        callers_source: Source | None = None,
    ) -> None:
        self.spec, self.largest_side, self.wants_one_shape = backend.spec, backend.largest_side, backend.wants_one_shape
        self._whole, self._shared = backend, backend.side_by_side()
        self.runner: Runner = backend
        self._lanes = threading.Semaphore(self._shared.lanes)
        self._pool = pool or ThreadPoolExecutor(self.capacity(), "fressdet-tile")
        self._owns_pool, self._read_here = pool is None, callers_source is not None
        self._is_serial = callers_source is not None and callers_source.is_in_memory and backend.lanes == 1

    def capacity(self) -> int:
        return self._shared.lanes + 1

    def start(self, block: Block, alone: bool = False) -> Future[list[TileResult]]:
        if alone or self._is_serial:
            return _now(lambda: [block.reader.read(self._whole, tile)() for tile in block.tiles])
        self.runner = self._shared
        if self._read_here:
            read = _now(lambda: self._read(block))
            return self._pool.submit(copy_context().run, lambda: self._finish(read.result()))
        if self._owns_pool:  # so the backend serves this job alone
            self._whole.set_aside()
        # A source serves one thread at a time, and expects its tiles in order.
        before, own = block.reader.last_read, threading.Event()
        block.reader.last_read = own
        future = self._pool.submit(copy_context().run, self._run_in_turn, block, before, own)
        future.add_done_callback(lambda _: own.set())  # also if it fails, or is cancelled
        return future

    def run(self, block: Block) -> list[TileResult]:
        """Run a block on this thread, a tile at a time. Other threads may do the same with other images."""
        return self._finish(block.reader.read(self._shared, tile) for tile in block.tiles)

    def close(self) -> None:
        if self._owns_pool:
            self._pool.shutdown(cancel_futures=True)

    def _run_in_turn(self, block: Block, before: threading.Event | None, own: threading.Event) -> list[TileResult]:
        if before:
            before.wait()
        rests = self._read(block)
        own.set()
        return self._finish(rests)

    def _read(self, block: Block) -> list[Callable[[], TileResult]]:
        return [block.reader.read(self._shared, tile) for tile in block.tiles]

    def _finish(self, rests: Iterable[Callable[[], TileResult]]) -> list[TileResult]:
        results = []
        for rest in rests:
            with self._lanes:
                results.append(rest())
        return results


def _now(work: Callable[[], T]) -> Future[T]:
    future = Future[T]()
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future
