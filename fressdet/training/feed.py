"""Hands a run its batches. For a GPU, other processes cut them ahead, since one core would leave it mostly idle."""

import mmap
import multiprocessing
import pickle
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from torch import Tensor

from fressdet.data.crop import Crop
from fressdet.errors import FressDetError
from fressdet.host.allocator import keep_freed_memory
from fressdet.training.batch import Batch
from fressdet.training.crops import CropSampler, as_batch

_MOST_WORKERS = 16
_ALIGNMENT = 64  # bytes
_ROOM_TO_SPARE = 2  # times a usual batch's pixels; a larger batch goes through the pipe


class Feed:
    """Cuts each batch when it is asked for. `extra` adds crops to it, whose errors are not noted."""

    def __init__(self, sampler: CropSampler, extra: CropSampler | None, rank: int) -> None:
        self.sampler, self.extra, self._rank = sampler, extra, rank
        self._crops: list[Crop] = []

    def batch(self, step: int, progress: float) -> Batch:
        when = step, self._rank, progress
        self._crops = self.sampler.crops(*when)
        return as_batch(self._crops + (self.extra.crops(*when) if self.extra else []), self.sampler.strides)

    def note(self, errors: Tensor) -> None:
        """Take the (batch, anchors) errors of the last batch's scores."""
        self.sampler.note_worst(self._crops, errors[: len(self._crops)])

    def close(self) -> None:
        for sampler in filter(None, (self.sampler, self.extra)):
            sampler.close()


class ForkedFeed:
    """Workers take the steps in turn. Each revisits its own mistakes, so a resumed run draws other crops.

    A batch lies in its worker's memory, and holds only until `note` is called.
    """

    def __init__(self, feed: Feed, workers: int) -> None:
        self._feed, self._count = feed, workers
        self._workers: list[_Worker] = []
        self._next = 0  # the step that a worker will be asked for
        self._progress = 0.0

    def batch(self, step: int, progress: float) -> Batch:
        self._progress = progress
        if not self._workers:
            self._start(step)
        parts, mistakes = self._workers[0].answer()
        self._feed.sampler.mistakes = mistakes.copy()  # for the checkpoint
        return Batch(*map(torch.from_numpy, parts))

    def note(self, errors: Tensor) -> None:
        self._workers.append(self._workers.pop(0))
        self._ask(self._workers[-1], errors.cpu().numpy())

    def close(self) -> None:
        while self._workers:
            self._workers.pop().stop()
        self._feed.close()

    def _start(self, step: int) -> None:
        self._feed.sampler.share_among(self._count)
        self._next = step
        for _ in range(self._count):
            self._workers.append(_Worker(self._feed, self._workers))
            self._ask(self._workers[-1], None)

    def _ask(self, worker: "_Worker", errors: NDArray[np.float32] | None) -> None:
        worker.ask(self._next, self._progress, errors)
        self._next += 1


def workers_for(device: torch.device, cores: int) -> int:
    """A CPU's cores are better spent on the network. Only Linux forks safely."""
    return min(cores - 1, _MOST_WORKERS) if device.type == "cuda" and sys.platform == "linux" else 0


class _Worker:
    def __init__(self, feed: Feed, earlier: Sequence["_Worker"]) -> None:
        # Unlike /dev/shm, this is not capped at 64 MB in a container.
        self._shared = memoryview(mmap.mmap(-1, _ROOM_TO_SPARE * feed.sampler.bytes_a_step))
        self._pipe, its_end = multiprocessing.Pipe()
        self._process = multiprocessing.get_context("fork").Process(
            target=self._serve, args=(feed, its_end, earlier), daemon=True
        )
        self._process.start()
        its_end.close()

    def ask(self, step: int, progress: float, errors: NDArray[np.float32] | None) -> None:
        with suppress(ConnectionError):  # `answer` will say so
            self._pipe.send((step, progress, errors))

    def answer(self) -> Any:
        try:
            data, spans = self._pipe.recv()
        except (EOFError, ConnectionError):
            raise FressDetError(
                "a process that cuts crops was killed, probably for want of memory; "
                "resume the run with fewer threads, which start fewer of them"
            ) from None
        answer = pickle.loads(data, buffers=[self._shared[span] for span in spans])
        if isinstance(answer, Exception):
            raise answer
        return answer

    def stop(self) -> None:
        self._pipe.close()
        self._process.kill()
        self._process.join()

    def _serve(self, feed: Feed, pipe: Connection, earlier: Sequence["_Worker"]) -> None:
        """Runs in the child, until the parent's end of the pipe closes."""
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        for worker in (self, *earlier):
            worker._pipe.close()
        torch.set_num_threads(1)
        threadpool_limits(1, "blas")
        keep_freed_memory(feed)
        with suppress(EOFError, ConnectionError):
            while True:
                step, progress, errors = pipe.recv()
                try:
                    if errors is not None:
                        feed.note(torch.from_numpy(errors))
                    answer: Any = [part.numpy() for part in feed.batch(step, progress)], feed.sampler.mistakes
                except Exception as error:
                    # With Dask loaded, a pickle takes the causes along, and GDAL's cannot be unpickled.
                    error.__cause__ = error.__context__ = None
                    answer = error
                pipe.send(self._packed(answer))

    def _packed(self, answer: Any) -> tuple[bytes, list[slice]]:
        """Pickle an answer, with its arrays in the shared memory for as long as they fit."""
        spans: list[slice] = []

        def stays_in_pickle(buffer: pickle.PickleBuffer) -> bool:
            start = -(-spans[-1].stop // _ALIGNMENT) * _ALIGNMENT if spans else 0
            span = slice(start, start + buffer.raw().nbytes)
            if span.stop > len(self._shared):
                return True
            self._shared[span] = buffer.raw()
            spans.append(span)
            return False

        return pickle.dumps(answer, 5, buffer_callback=stays_in_pickle), spans
