"""Admits requests, and gives them turns on a few threads, so that the event loop never computes."""

import asyncio
import tempfile
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, contextmanager
from contextvars import copy_context
from pathlib import Path
from typing import TypeVar

import numpy as np
from starlette.requests import ClientDisconnect, Request

from fressdet.errors import InputError
from fressdet.pipeline.options import Options
from fressdet.pipeline.runner import Backend, lanes_of
from fressdet.pipeline.view import hints_for
from fressdet.raster.reader import Hints
from fressdet.raster.source import Source
from fressdet_serve.batcher import Batcher
from fressdet_serve.failures import Busy, OutOfTime
from fressdet_serve.settings import Settings
from fressdet_serve.uploads import Upload, open_uploads, receive

T = TypeVar("T")

_WARM_UP_SIZE = 256
_IN_PIECES = ("detect", "picture")  # stages that come once for each tile or piece of an image


class Worker:
    def __init__(self, backend: Backend, settings: Settings) -> None:
        self.backend, self.runner, self.settings = backend, Batcher(backend), settings
        self.admitted = 0
        self.ready = False
        # A batch runs in each lane while the next is read. No more tiles than that are ever in memory.
        turns = (lanes_of(backend) + 1) * backend.largest_batch
        self.tile_turns, self.other_turns = asyncio.Semaphore(turns), asyncio.Semaphore(2)
        self.threads = ThreadPoolExecutor(turns + 2, "fressdet-worker")

    def warm_up(self) -> None:
        self.runner.run(np.zeros((1, len(self.backend.spec.bands), _WARM_UP_SIZE, _WARM_UP_SIZE), np.float32))
        self.ready = True

    @asynccontextmanager
    async def admit(self, request: Request, options: Options) -> AsyncIterator[tuple["Visit", Source]]:
        """Receive a request's upload and open it. Leaves no file behind."""
        with self._in_hand(request) as visit, tempfile.TemporaryDirectory(prefix="fressdet-") as folder:
            visit.uploads = await receive(request, Path(folder), self.settings, visit.deadline)
            visit.lap("upload")
            async with self._opened(visit, hints_for(self.backend.spec, options)) as source:
                yield visit, source

    @asynccontextmanager
    async def reopen(
        self, request: Request, uploads: list[Upload], hints: Hints
    ) -> AsyncIterator[tuple["Visit", Source]]:
        """Open an upload that was kept, under the limits of any other request."""
        with self._in_hand(request) as visit:
            visit.uploads = uploads
            async with self._opened(visit, hints) as source:
                yield visit, source

    @contextmanager
    def _in_hand(self, request: Request) -> Iterator["Visit"]:
        """Refuses before the body is read when the queue is full."""
        if self.admitted >= self.settings.max_queue:
            raise Busy(f"the server already has {self.admitted} requests in hand; try again shortly")
        self.admitted += 1
        try:
            yield Visit(self, request)
        finally:
            self.admitted -= 1

    @asynccontextmanager
    async def _opened(self, visit: "Visit", hints: Hints) -> AsyncIterator[Source]:
        try:
            with closing(await visit.step("open", lambda: open_uploads(visit.uploads, hints, self.settings))) as source:
                yield source
        except InputError as error:  # a library's own words may hold the path
            raise InputError(str(error).replace(str(Path(visit.uploads[0].location).parent), "")) from error


class Visit:
    """One request's time in the service."""

    def __init__(self, worker: Worker, request: Request) -> None:
        self._worker, self._request, self._last = worker, request, time.perf_counter()
        self.deadline = asyncio.get_running_loop().time() + worker.settings.timeout
        self.uploads: list[Upload] = []
        self.timings = defaultdict[str, float](float)

    def lap(self, stage: str) -> None:
        now = time.perf_counter()
        self.timings[stage] = round(self.timings[stage] + 1000 * (now - self._last), 1)
        self._last = now

    async def step(self, stage: str, work: Callable[[], T]) -> T:
        """Turns go in order of arrival, and a request queues again for each tile, so a large one starves no other.

        A step is never interrupted: GDAL may be reading the file that the clean-up would close.
        """
        worker, loop = self._worker, asyncio.get_running_loop()
        async with worker.tile_turns if stage in _IN_PIECES else worker.other_turns:
            self.lap("queue")
            if await self._request.is_disconnected():
                raise ClientDisconnect
            if loop.time() > self.deadline:
                raise OutOfTime(
                    f"the request passed the limit of {worker.settings.timeout:g} s; send a smaller image, or try again"
                )
            running = loop.run_in_executor(worker.threads, copy_context().run, work)
            try:
                result = await asyncio.shield(running)
            except asyncio.CancelledError:
                await asyncio.wait([running])
                raise
        self.lap(stage)
        return result
