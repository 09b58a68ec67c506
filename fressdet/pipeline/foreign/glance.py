"""A few swatches of an image, gathered from its tiles as they are run, and the warnings that follow from them."""

import math
import threading
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from fressdet.detections import Detections, concatenate
from fressdet.errors import code_of
from fressdet.model.backend import Runner
from fressdet.model.look import Swatches, cut_swatches
from fressdet.pipeline.foreign.judge import Judge
from fressdet.pipeline.foreign.trial import BOXES_COUNTED, Trial
from fressdet.pipeline.options import Options
from fressdet.pipeline.rescale import range_warnings
from fressdet.raster.image import Image, Patch

_SWATCHES_A_TILE = 10
_MOST_TILES = 16


class Seen(Protocol):
    """What a tile gave."""

    @property
    def found(self) -> Detections: ...
    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...


def swatches_of(patch: Patch) -> Swatches:
    return cut_swatches(*patch, _SWATCHES_A_TILE)


class Glance:
    """It keeps every tile's swatches at first, then every second's, every fourth's and so on, so they stay spread."""

    def __init__(self, image: Image, options: Options) -> None:
        self._image, self._options = image, options
        self._kept: list[Swatches] = []
        self._seen, self._step = 0, 1
        self._lock = threading.Lock()

    def add(self, swatches: Swatches | None) -> None:
        if swatches is None or not len(swatches):
            return
        with self._lock:
            self._seen += 1
            if self._seen % self._step == 0:
                self._kept.append(swatches)
            if len(self._kept) == _MOST_TILES:
                self._kept, self._step = self._kept[1::2], 2 * self._step

    def warnings(self, runner: Runner, tiles: Iterable[Seen]) -> list[str]:
        """Return what keeps the model from understanding the image. This may read a part again, and run it."""
        low, high, best = math.inf, -math.inf, Detections()
        for tile in tiles:
            low, high = min(low, tile.low), max(high, tile.high)
            best = concatenate([best, tile.found]).best_first()[:BOXES_COUNTED] if len(best) else tile.found
        if low > high:  # no tile held data
            return []
        image = self._image
        centre = best.boxes[best.scores.argmax(), :2] if len(best) else _middle_of_data(image)
        trial = Trial(runner, image.source, centre @ image.to_stored)
        # A job that resumed with every tile done has seen none.
        swatches = np.concatenate(self._kept) if self._kept else trial.swatches(image)
        verdict = Judge(trial, image, self._options, swatches, best.scores).warning() if len(swatches) else None
        extremes = range_warnings(runner.spec, image, low, high)
        if verdict is None or (extremes and code_of(verdict) == "unlike_training"):  # these name a remedy
            return extremes
        markers = [warning for warning in extremes if code_of(warning) == "undeclared_nodata"]
        return markers if markers and code_of(verdict) != "value_range" else [*markers, verdict]


def _middle_of_data(image: Image) -> np.ndarray:
    top, left, bottom, right = image.footprints()[len(image.footprints()) // 2]
    return np.array([left + right, top + bottom]) / 2
