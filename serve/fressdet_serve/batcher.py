"""Puts the tiles of concurrent requests through one backend."""

import threading
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.model.decode import Prediction
from fressdet.pipeline.runner import Backend


class _Waiting(NamedTuple):
    pixels: NDArray[np.float32]
    threshold: float
    answer: "Future[Prediction]"


class Batcher:
    """A runner for many threads. Tiles of one size that wait together run as one batch; none waits to fill it."""

    def __init__(self, backend: Backend) -> None:
        self.spec, self._backend = backend.spec, backend
        self._waiting: list[_Waiting] = []
        self._turn, self._list = threading.Lock(), threading.Lock()

    def run(self, pixels: NDArray[np.float32], threshold: float = 0.0) -> Prediction:
        own = _Waiting(pixels, threshold, Future())
        with self._list:
            self._waiting.append(own)
        while not own.answer.done():
            with self._turn:
                if not own.answer.done():
                    self._answer(self._oldest_batch())
        return own.answer.result()

    def _oldest_batch(self) -> list[_Waiting]:
        with self._list:
            alike = [
                index for index, item in enumerate(self._waiting) if item.pixels.shape == self._waiting[0].pixels.shape
            ]
            return [self._waiting.pop(index) for index in reversed(alike[: self._backend.largest_batch])]

    def _answer(self, batch: list[_Waiting]) -> None:
        try:
            pixels = np.concatenate([item.pixels for item in batch]) if len(batch) > 1 else batch[0].pixels
            prediction = self._backend.run(pixels, min(item.threshold for item in batch))
        except Exception as error:
            if len(batch) == 1:
                batch[0].answer.set_exception(error)
            else:  # so that one tile's fault fails no other request
                for item in batch:
                    self._answer([item])
            return
        for index, item in enumerate(batch):
            item.answer.set_result(Prediction(*(output[index : index + 1] for output in prediction)))
