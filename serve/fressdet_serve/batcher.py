"""Puts the tiles of concurrent requests through one backend."""

import threading
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.model.decode import Prediction
from fressdet.pipeline.runner import Backend, run_tiles


class _Waiting(NamedTuple):
    pixels: NDArray[Any]
    valid: NDArray[np.bool_]
    threshold: float
    answer: "Future[Prediction]"


class Batcher:
    """A runner for many threads. Tiles of one size that wait together run as one batch; none waits to fill it."""

    def __init__(self, backend: Backend) -> None:
        self.spec, self._backend = backend.spec, backend
        self._waiting: list[_Waiting] = []
        self._turn, self._list = threading.Lock(), threading.Lock()

    def run(self, pixels: NDArray[np.float32], threshold: float = 0.0) -> Prediction:
        return self.run_integers(pixels, np.ones(len(pixels), bool), threshold)  # filled pixels need no mask

    def run_integers(self, pixels: NDArray[Any], valid: NDArray[np.bool_], threshold: float = 0.0) -> Prediction:
        own = _Waiting(pixels, valid, threshold, Future())
        with self._list:
            self._waiting.append(own)
        while not own.answer.done():
            with self._turn:
                if not own.answer.done():
                    self._answer(self._oldest_batch())
        return own.answer.result()

    def _oldest_batch(self) -> list[_Waiting]:
        with self._list:
            kinds = [(item.pixels.shape, item.pixels.dtype) for item in self._waiting]
            alike = [index for index, kind in enumerate(kinds) if kind == kinds[0]]
            return [self._waiting.pop(index) for index in reversed(alike[: self._backend.largest_batch])]

    def _answer(self, batch: list[_Waiting]) -> None:
        try:
            pixels, valid = batch[0].pixels, batch[0].valid
            if len(batch) > 1:
                pixels = np.concatenate([item.pixels for item in batch])
                valid = np.concatenate([item.valid for item in batch])
            prediction = run_tiles(self._backend, pixels, valid, min(item.threshold for item in batch))
        except Exception as error:
            if len(batch) == 1:
                batch[0].answer.set_exception(error)
            else:  # so that one tile's fault fails no other request
                for item in batch:
                    self._answer([item])
            return
        for index, item in enumerate(batch):
            item.answer.set_result(Prediction(*(output[index : index + 1] for output in prediction)))
