"""Runs the tiles of one request, as many at a time as keep the backend busy."""

import asyncio
import threading
from collections.abc import Callable

from fressdet.pipeline.runner import lanes_of, wants_one_shape
from fressdet.pipeline.scan import Scan, TileResult
from fressdet.pipeline.tiling import Tile
from fressdet_serve.worker import Visit, Worker


async def run_scan(
    worker: Worker, visit: Visit, scan: Scan, on_result: Callable[[TileResult], None]
) -> dict[Tile, TileResult]:
    """Return every tile's result. On a GPU, one tile is read while those before it run.

    Raises:
        Exception: The first failure of a step or of `on_result`, once no thread is using the image any longer.
    """
    await visit.step("open", lambda: scan.begin(scan.tiles, wants_one_shape(worker.backend)))
    unread, reading = iter(scan.tiles), threading.Lock()
    turns = iter(range(len(scan.tiles)))
    results, failures = dict[Tile, TileResult](), list[BaseException]()

    def run_next() -> tuple[Tile, TileResult]:
        with reading:  # a source serves one thread at a time, and expects its tiles in order
            tile = next(unread)
            patch = scan.read_for(worker.runner, tile)
        return tile, scan.detect(worker.runner, tile, patch)

    async def take_turns() -> None:
        try:
            while not failures and next(turns, None) is not None:
                tile, results[tile] = await visit.step("detect", run_next)
                on_result(results[tile])
        except Exception as error:
            failures.append(error)

    lanes = lanes_of(worker.backend)
    async with asyncio.TaskGroup() as group:  # when it is cancelled, it too waits for every step to end
        for _ in range(1 if lanes == 1 else lanes + 1):
            group.create_task(take_turns())
    if failures:
        raise failures[0]
    return results
