"""What happens to one tile, on whichever thread or machine: it is read, and then run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.detections import Detections
from fressdet.errors import InputError
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.candidates import decode_tile
from fressdet.pipeline.runner import Runner, run_tiles
from fressdet.pipeline.seams import near_core
from fressdet.pipeline.tiling import Tile, trimmed
from fressdet.raster.image import INTEGER_TYPES, Image, Patch
from fressdet.raster.source import Mask
from fressdet.raster.window import Window
from fressdet.spelling import option


class TileResult(NamedTuple):
    found: Detections  # before the seams are settled, in the zoomed image's pixels
    low: float = math.inf  # the range of a sample of the tile's values
    high: float = -math.inf


@dataclass
class TileSteps:
    spec: ModelSpec
    image: Image
    conf: float
    iou: float
    class_ids: Sequence[int]

    def expect(self, tiles: Sequence[Tile]) -> None:
        """Announce the tiles that will be read, in order, so that each block of the file is decoded once."""
        self.image.expect([self.window_of(tile) for tile in tiles])

    def window_of(self, tile: Tile) -> Window:
        return trimmed(tile.window, self._footprints)

    def read(self, tile: Tile) -> Patch | None:
        """Return the tile's pixels, or None when it holds no data."""
        window = self.window_of(tile)
        if self.image.is_hole(window):
            return None
        patch = self.image.read(window, self.spec.fill, INTEGER_TYPES)
        return patch if patch.valid.any() else None

    def detect(self, runner: Runner, tile: Tile, patch: Patch | None) -> TileResult:
        if patch is None:
            return TileResult(Detections())
        prediction = run_tiles(runner, patch.pixels[None], patch.valid[None], self.conf)
        if not math.isfinite(prediction.scores.max()):
            raise InputError(
                f"{self.image.source.name}: its values overflow the network; if the largest marks missing pixels, "
                f"give it as {option('nodata')}, and else fit them with {option('rescale', 'auto')}"
            )
        found = decode_tile(prediction, patch.valid.shape, self.spec, self.conf, self.iou)
        found = found[_on_data(found, patch.valid) & np.isin(found.class_ids, self.class_ids)]
        window = self.window_of(tile)
        found = replace(found, boxes=found.boxes + np.array([window.left, window.top, 0, 0, 0]))
        return TileResult(near_core(found, tile), *_value_range(patch))

    @cached_property
    def _footprints(self) -> NDArray[np.int64]:
        return self.image.footprints()


def _on_data(found: Detections, valid: Mask) -> Mask:
    """Whether most of a box lies on real pixels, judged at five points so that one bad pixel costs nothing."""
    centres = found.boxes[:, None, :2]
    points = np.floor(np.concatenate([centres, (centres + found.corners) / 2], axis=1)).astype(np.intp)
    inside = points.clip(0, np.array(valid.shape[::-1]) - 1)
    return np.asarray((valid[inside[..., 1], inside[..., 0]] & (inside == points).all(2)).sum(1) >= 3)


def _value_range(patch: Patch) -> tuple[float, float]:
    for step in (16, 1):  # whole rows are quick to sample, but they may miss a sliver of data
        pixels, valid = patch.pixels[:, ::step], patch.valid[::step]
        if valid.any():
            break
    return float(pixels.min(0)[valid].min()), float(pixels.max(0)[valid].max())
