"""One image on its way through one model."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.detections import Detections, concatenate
from fressdet.errors import InputError, UsageError
from fressdet.geometry.boxes import transform
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.candidates import decode_tile
from fressdet.pipeline.options import Options
from fressdet.pipeline.runner import Runner
from fressdet.pipeline.seams import near_core, settle
from fressdet.pipeline.tiling import Tile, lay_tiles
from fressdet.raster.bands import choose_bands
from fressdet.raster.image import Image, Patch
from fressdet.raster.source import Mask, Source

_SMALLEST_OVERLAP = 64
_RESOLUTION_TOLERANCE = 2.0
_LARGEST_ZOOM = 16.0


class TileResult(NamedTuple):
    found: Detections  # before the seams are settled, in the zoomed image's pixels
    low: float = math.inf  # the range of a sample of the tile's values
    high: float = -math.inf


class Scan:
    """Plans the tiles, and holds the steps that callers may spread over threads or machines."""

    def __init__(self, spec: ModelSpec, source: Source, options: Options) -> None:
        self.spec, self.options = spec, options
        self.conf = spec.confidence if options.conf is None else options.conf
        self._iou = spec.iou if options.iou is None else options.iou
        self._classes = class_ids(spec, options.classes)
        choice = choose_bands(source, len(spec.bands), options.bands)
        self._notes = [*source.notes, *choice.notes]
        given = [source.bands[index].name.casefold() for index in choice.data]
        taken = [band.name.casefold() for band in spec.bands]
        if not options.bands and given != taken and sorted(given) == sorted(taken):
            self._notes.append(
                f"{source.name}: its bands run {','.join(given)}, unlike the model's; "
                f"reorder them with --bands {','.join(taken)}"
            )
        gain, offset = 1.0, 0.0
        if options.rescale:
            (low, high), (model_low, model_high) = options.rescale, spec.value_range
            gain = (model_high - model_low) / (high - low)
            offset = model_low - low * gain
        self.image = Image(source, choice, spec.zoom * self._resampling(source), gain, offset)
        overlap = options.overlap
        if overlap is None:
            overlap = min(max(math.ceil(spec.object_length), _SMALLEST_OVERLAP), options.tile_size // 3)
        self.grid = lay_tiles(self.image, spec.architecture.size_multiple, options.tile, overlap)

    def _resampling(self, source: Source) -> float:
        trained, resolution = self.spec.resolution, source.resolution() if self.spec.resolution else None
        if not (trained and resolution):
            if self.options.resample:
                unknown = "its" if trained else "the model's"
                raise InputError(f"{source.name}: {unknown} ground resolution is unknown; leave out --resample")
            return 1.0
        ratio = resolution / trained
        both = f"{source.name}: has {resolution:.3g} m pixels, and the model was trained on {trained:.3g} m"
        if not self.options.resample:
            if not 1 / _RESOLUTION_TOLERANCE < ratio < _RESOLUTION_TOLERANCE:
                self._notes.append(f"{both}; match them with --resample")
            return 1.0
        if not 1 / _LARGEST_ZOOM <= ratio <= _LARGEST_ZOOM:
            raise InputError(f"{both}, too far apart for --resample; use other imagery or another model")
        return ratio

    def read(self, tile: Tile, room: NDArray[np.float32] | None = None) -> Patch | None:
        """None when the tile holds no data."""
        if self.image.is_hole(tile.window):
            return None
        patch = self.image.read(tile.window, self.spec.fill, room)
        return patch if patch.valid.any() else None

    def detect(self, runner: Runner, tile: Tile, patch: Patch | None) -> TileResult:
        if patch is None:
            return TileResult(Detections())
        prediction = runner.run(patch.pixels[None], self.conf)
        if not math.isfinite(prediction.scores.max()):
            raise InputError(
                f"{self.image.source.name}: its values overflow the network; "
                "map them to the model's range with --rescale"
            )
        found = decode_tile(prediction, patch.valid.shape, self.spec, self.conf, self._iou)
        found = found[_on_data(found, patch.valid) & np.isin(found.class_ids, self._classes)]
        found = replace(found, boxes=found.boxes + np.array([tile.across.start, tile.down.start, 0, 0, 0]))
        return TileResult(near_core(found, tile), *_value_range(patch))

    def merge(self, result_of: Callable[[Tile], TileResult]) -> Iterator[Detections]:
        """Each tile's final boxes, in the file's pixels."""
        for tile in self.grid:
            found = result_of(tile).found
            if len(found):
                neighbours = [(result_of(other).found, other) for other in self.grid.neighbours(tile)]
                found = settle(found, tile, neighbours, self._iou)
                boxes = found.boxes if self.image.zoom == 1 else transform(found.boxes, self.image.to_stored)
                yield self._labelled(replace(found, boxes=boxes))

    def finish(self, results: dict[Tile, TileResult]) -> Detections:
        """The whole image's boxes, in the order that `merge` streams them."""
        found = self._labelled(concatenate(list(self.merge(results.__getitem__))))
        return replace(found, warnings=self.warnings(results.values()))

    def run(self, runner: Runner) -> Detections:
        # Fresh pages for each tile would cost as much as filling them.
        room = np.empty(
            len(self.spec.bands) * max(tile.window.rows * tile.window.cols for tile in self.grid), np.float32
        )
        return self.finish({tile: self.detect(runner, tile, self.read(tile, room)) for tile in self.grid}).best_first()

    def warnings(self, results: Iterable[TileResult]) -> tuple[str, ...]:
        low, high = math.inf, -math.inf
        for result in results:
            low, high = min(low, result.low), max(high, result.high)
        model_low, model_high = self.spec.value_range
        span = model_high - model_low
        too_wide = low < model_low - span or high > model_high + span
        too_narrow = 0 < high - low < span / 48
        if not (too_wide or too_narrow):
            return tuple(self._notes)
        after = " after rescaling" if self.options.rescale else ""
        return (
            *self._notes,
            f"{self.image.source.name}: its values run from {low:.6g} to {high:.6g}{after}, "
            f"and the model was trained on {model_low:.6g} to {model_high:.6g}; map them with --rescale LOW,HIGH",
        )

    def _labelled(self, found: Detections) -> Detections:
        return replace(found, class_names=self.spec.classes, georeference=self.image.source.georeference)


def class_ids(spec: ModelSpec, wanted: Iterable[int | str] | None) -> list[int]:
    """Classes by name or by id. None is all of them."""
    known = {str(index): index for index in range(len(spec.classes))}
    known |= {name: index for index, name in enumerate(spec.classes)}
    try:
        return [known[item if isinstance(item, str) else spec.classes[item]] for item in wanted or spec.classes]
    except (KeyError, IndexError) as error:
        raise UsageError(f"classes must be among {', '.join(spec.classes)}, not {list(wanted or ())}") from error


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
