"""The one interface that every backend offers."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fressdet.model.decode import Prediction
from fressdet.model.spec import ModelSpec


class Runner(Protocol):
    @property
    def spec(self) -> ModelSpec: ...

    def run(self, pixels: NDArray[np.float32], threshold: float = 0.0) -> Prediction:
        """Run raw pixels shaped (batch, bands, rows, cols).

        Sides and angles need to be right only at anchors whose best score reaches `threshold`.
        """
        ...


class Backend(Runner, Protocol):
    """A runner fit to deploy. It is safe to call from several threads."""

    backend: str  # what runs, in words
    largest_batch: int  # beyond which batching gains nothing
    largest_side: int | None


def run_tiles(runner: Runner, pixels: NDArray[Any], valid: NDArray[np.bool_], threshold: float = 0.0) -> Prediction:
    """Run tiles that are float32 and already filled, or of one of `raster.image.INTEGER_TYPES`.

    `valid` is shaped (batch, rows, cols). Where it is false, integer pixels may hold anything: the network sees
    each band's `fill`, which is a fraction. Both kinds give the same result to the last bit.

    A runner takes the integers themselves if it has a method `run_integers(pixels, valid, threshold)`,
    unless its `takes_integers` is false.
    """
    if pixels.dtype == np.float32:
        return runner.run(pixels, threshold)
    if (run_integers := getattr(runner, "run_integers", None)) and getattr(runner, "takes_integers", True):
        return run_integers(pixels, valid, threshold)
    return runner.run(filled(pixels, valid, runner.spec.fill), threshold)


def filled(pixels: NDArray[Any], valid: NDArray[np.bool_], fill: Sequence[float]) -> NDArray[np.float32]:
    """Convert integer tiles to float32, with each band's `fill` where they are not valid."""
    converted = pixels.astype(np.float32, order="C")
    np.copyto(converted, np.array(fill, np.float32)[:, None, None], where=~valid[:, None])
    return converted
