"""The one interface that every backend offers, and what only some of them add to it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fressdet.model.decode import Prediction
from fressdet.model.spec import ModelSpec
from fressdet.raster import buffers

Tiles = tuple[NDArray[Any], NDArray[np.bool_]]  # the pixels and the mask that `run_tiles` takes


class Runner(Protocol):
    """Runs the network. A runner may also have any of these, which the functions below look for:

    - `run_integers(pixels, valid, threshold)`, which takes integer pixels, unless its `takes_integers` is false.
    - `lanes`: how many calls, from as many threads, it overlaps on its device.
    - `pinned(shape, dtype)`: an empty array from which its device copies directly, or None.
    - `run_apart(tiles, threshold)`, which runs several single tiles as a batch without joining them first.
    - `wants_one_shape`: whether it slows down when the shape of its input changes.
    """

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


def takes_integers(runner: Runner) -> bool:
    return hasattr(runner, "run_integers") and getattr(runner, "takes_integers", True)


def lanes_of(runner: Runner) -> int:
    return getattr(runner, "lanes", 1)


def wants_one_shape(runner: Runner) -> bool:
    return getattr(runner, "wants_one_shape", False)


def in_memory_of(runner: Runner) -> AbstractContextManager[None]:
    """Return a context in which tiles are read straight into the runner's pinned memory, if it has any."""
    return buffers.preferring(getattr(runner, "pinned", None))


def run_tiles(runner: Runner, pixels: NDArray[Any], valid: NDArray[np.bool_], threshold: float = 0.0) -> Prediction:
    """Run tiles that are float32 and already filled, or of one of `raster.image.INTEGER_TYPES`.

    `valid` is shaped (batch, rows, cols). Where it is false, integer pixels may hold anything: the network sees
    each band's `fill`, which is a fraction. Both kinds give the same result to the last bit.
    """
    if pixels.dtype != np.float32:
        if takes_integers(runner):
            return runner.run_integers(pixels, valid, threshold)  # type: ignore[attr-defined]
        with in_memory_of(runner):
            pixels = filled(pixels, valid, runner.spec.fill)
    return runner.run(pixels, threshold)


def run_together(runner: Runner, tiles: Sequence[Tiles], threshold: float = 0.0) -> Prediction:
    """Run batches of one tile as one batch. They have one shape and type, and are integers only if it takes those."""
    if run_apart := getattr(runner, "run_apart", None):
        return run_apart(tiles, threshold)
    pixels, valid = tiles[0] if len(tiles) == 1 else map(np.concatenate, zip(*tiles, strict=True))
    return run_tiles(runner, pixels, valid, threshold)


def filled(pixels: NDArray[Any], valid: NDArray[np.bool_], fill: Sequence[float]) -> NDArray[np.float32]:
    """Convert integer tiles to float32, with each band's `fill` where they are not valid."""
    converted = buffers.preferred(pixels.shape, np.float32)
    np.copyto(converted, pixels)
    if not valid.all():
        np.copyto(converted, np.array(fill, np.float32)[:, None, None], where=~valid[:, None])
    return converted
