"""What happens to one tile, on whichever thread or machine: it is read, and then run."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from fressdet.detections import Detections
from fressdet.errors import InputError
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.candidates import decode_tile
from fressdet.pipeline.runner import Runner, in_memory_of, lanes_of, run_tiles
from fressdet.pipeline.seams import near_core
from fressdet.pipeline.tiling import Frame, Tile, trimmed
from fressdet.raster.image import INTEGER_TYPES, Image, Patch
from fressdet.raster.source import Mask, Source
from fressdet.raster.window import Window
from fressdet.spelling import option


class TileResult(NamedTuple):
    found: Detections  # before the seams are settled, in the zoomed image's pixels
    low: float = math.inf  # the range of a sample of the tile's values
    high: float = -math.inf


@dataclass
class TileSteps:
    """All that was decided about an image, which is enough to read and run any of its tiles."""

    spec: ModelSpec
    image: Image
    conf: float
    iou: float
    class_ids: Sequence[int]
    frame: Frame | None = None  # gives every tile one shape

    def detached(self) -> "TileSteps":
        """Return the steps without their open source, to be sent to another machine and given one there by `on`."""
        return self.on(cast(Source, None))

    def on(self, source: Source) -> "TileSteps":
        """Return the same steps on another opening of the image."""
        image = replace(self.image, source=source)
        return TileSteps(self.spec, image, self.conf, self.iou, self.class_ids, self.frame)

    def expect(self, tiles: Sequence[Tile]) -> None:
        """Announce the tiles that will be read, in order, so that each block of the file is decoded once."""
        self.image.expect([self.window_of(tile) for tile in tiles])

    def window_of(self, tile: Tile) -> Window:
        """Return the pixels that the network sees for a tile."""
        if self.frame:
            return self.frame.around(tile.window)
        return tile.window if self._is_solid else trimmed(tile.window, self._footprints)

    def read(self, tile: Tile) -> Patch | None:
        """Return the tile's pixels, or None when it holds no data."""
        window = self.window_of(tile)
        if self.image.is_hole(window):
            return None
        patch = self.image.read(window, self.spec.fill, INTEGER_TYPES)
        return patch if patch.valid.any() else None

    def detect(self, runner: Runner, tile: Tile, patch: Patch | None) -> TileResult:
        """Return the boxes in what `read` gave. Raises InputError if the runner cannot take its values."""
        if patch is None:
            return TileResult(Detections())
        try:
            prediction = run_tiles(runner, patch.pixels[None], patch.valid[None], self.conf)
        except InputError as error:
            raise InputError(f"{self.image.source.name}: {error}") from error
        if not math.isfinite(prediction.scores.max()):
            raise InputError(
                f"{self.image.source.name}: its values overflow the network; if the largest marks missing pixels, "
                f"give it as {option('nodata')}, and else fit them with {option('rescale', 'auto')}"
            )
        found = decode_tile(prediction, patch.valid.shape, self.spec, self.conf, self.iou)
        found = found[_on_data(found, patch.valid) & self._is_wanted[found.class_ids]]
        window = self.window_of(tile)
        found = replace(found, boxes=found.boxes + np.array([window.left, window.top, 0, 0, 0]))
        return TileResult(near_core(found, tile), *_value_range(patch))

    def read_for(self, runner: Runner, tile: Tile) -> Patch | None:
        """Read a tile into the memory from which this runner takes it fastest."""
        with in_memory_of(runner):
            return self.read(tile)

    def results(self, runner: Runner, tiles: Sequence[Tile]) -> Iterator[TileResult]:
        """Yield the tiles' results in order. This thread reads ahead while others keep the runner's lanes busy."""
        lanes = lanes_of(runner)
        if min(lanes, len(tiles)) <= 1:
            yield from (self.detect(runner, tile, self.read_for(runner, tile)) for tile in tiles)
            return
        started = deque[Future[TileResult]]()
        with ThreadPoolExecutor(lanes, "fressdet-runner") as pool:
            for tile in tiles:
                started.append(pool.submit(copy_context().run, self.detect, runner, tile, self.read_for(runner, tile)))
                if len(started) > lanes:
                    yield started.popleft().result()
            yield from (result.result() for result in started)

    @cached_property
    def _footprints(self) -> NDArray[np.int64]:
        return self.image.footprints()

    @cached_property
    def _is_solid(self) -> bool:
        """Whether data may lie anywhere in the image, so that no tile can be trimmed."""
        return bool(self._footprints.tolist() == [[0, 0, self.image.rows, self.image.cols]])

    @cached_property
    def _is_wanted(self) -> Mask:
        return np.isin(np.arange(len(self.spec.classes)), self.class_ids)


def _on_data(found: Detections, valid: Mask) -> Mask:
    """Return whether most of a box lies on real pixels, judged at five points so that one bad pixel is harmless."""
    centres = found.boxes[:, None, :2]
    points = np.floor(np.concatenate([centres, (centres + found.corners) / 2], axis=1)).astype(np.intp)
    inside = points.clip(0, np.array(valid.shape[::-1]) - 1)
    return np.asarray((valid[inside[..., 1], inside[..., 0]] & (inside == points).all(2)).sum(1) >= 3)


def _value_range(patch: Patch) -> tuple[float, float]:
    for step in (16, 1):  # whole rows are quick to sample, but they may miss a sliver of data
        pixels, valid = patch.pixels[:, ::step], patch.valid[::step]
        if valid.any():
            break
    if valid.all():
        return float(pixels.min()), float(pixels.max())
    return float(pixels.min(0)[valid].min()), float(pixels.max(0)[valid].max())
