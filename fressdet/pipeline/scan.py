"""One image on its way through one model."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import shapely

from fressdet.detections import Detections, concatenate
from fressdet.errors import UsageError
from fressdet.geometry.boxes import transform
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.options import Options
from fressdet.pipeline.region import Region
from fressdet.pipeline.rescale import range_warnings
from fressdet.pipeline.runner import Runner, wants_one_shape
from fressdet.pipeline.seams import core_of, settle
from fressdet.pipeline.tile_steps import TileResult as TileResult
from fressdet.pipeline.tile_steps import TileSteps
from fressdet.pipeline.tiling import Tile, lay_tiles
from fressdet.pipeline.view import view
from fressdet.raster.source import Source
from fressdet.spelling import option

_SMALLEST_OVERLAP = 64
_MOST_TILES_A_GROUP, _MOST_BOXES_A_GROUP = 32, 2000


class Scan(TileSteps):
    """Plans the tiles, and joins their results. Callers may spread the steps between over threads or machines.

    Attributes:
        grid: Every tile of the image.
        tiles: Those that hold data and may hold a box that counts, in the order to run them.
    """

    def __init__(self, spec: ModelSpec, source: Source, options: Options, region: Region | None = None) -> None:
        self.options = options
        region = Region.read(options) if region is None else region
        self._region = region.in_pixels(source)
        self.is_missed = region.misses(source, self._region)
        image, self._notes = view(spec, source, options)
        conf = spec.confidence if options.conf is None else options.conf
        iou = spec.iou if options.iou is None else options.iou
        super().__init__(spec, image, conf, iou, class_ids(spec, options.classes))
        overlap = options.overlap
        if overlap is None:
            overlap = min(max(math.ceil(spec.object_length), _SMALLEST_OVERLAP), options.tile_size // 3)
        self.grid = lay_tiles(image, spec.architecture.size_multiple, options.tile, overlap)
        self.tiles = [] if self.is_missed else list(filter(self._may_count, self.grid.over(image.footprints())))

    def begin(self, tiles: Sequence[Tile], one_shape: bool) -> None:
        """Announce the tiles that will be read, in order. With `one_shape`, each is read as large as the largest."""
        self.frame = self.grid.frame() if one_shape else None
        self.expect(tiles)

    def _may_count(self, tile: Tile) -> bool:
        if self._region is None:
            return True
        return bool(self._region.intersects(shapely.box(*(core_of(tile) @ self.image.to_stored).ravel())))

    def merge(self, result_of: Callable[[Tile], TileResult]) -> Iterator[Detections]:
        """Yield each tile's final boxes, in the file's pixels."""
        ran = set(self.tiles)
        for group in _in_groups((tile, result_of(tile).found) for tile in self.tiles):
            around = {other for tile in group for other in self.grid.neighbours(tile) if other in ran} - group.keys()
            for settled in settle(group, {other: result_of(other).found for other in around}, self.iou):
                found = self._in_stored_pixels(settled)
                if self._region is not None:
                    found = found[shapely.intersects_xy(self._region, found.boxes[:, :2])]
                yield self._labelled(found)

    def finish(self, results: dict[Tile, TileResult]) -> Detections:
        """Return the whole image's boxes, in the order that `merge` streams them."""
        found = self._labelled(concatenate(list(self.merge(results.__getitem__))))
        return replace(found, warnings=self.warnings(results.values()))

    def run(self, runner: Runner) -> Detections:
        """Run every tile, and return the image's boxes, best first."""
        self.begin(self.tiles, wants_one_shape(runner))
        return self.finish(dict(zip(self.tiles, self.results(runner, self.tiles), strict=True))).best_first()

    def warnings(self, results: Iterable[TileResult]) -> tuple[str, ...]:
        """Return what was assumed about the image, and what looks wrong in the values that these tiles held."""
        low, high = math.inf, -math.inf
        for result in results:
            low, high = min(low, result.low), max(high, result.high)
        return (*self._notes, *range_warnings(self.spec, self.image, low, high))

    def _in_stored_pixels(self, found: Detections) -> Detections:
        if not self.image.is_resampled:
            return found
        # A rectangle on the ground is a parallelogram in oblong pixels.
        outlines = None if self.image.stretch == 1 else found.corners @ self.image.to_stored
        return replace(found, boxes=transform(found.boxes, self.image.to_stored), _outlines=outlines)

    def _labelled(self, found: Detections) -> Detections:
        source = self.image.source
        return replace(
            found, class_names=self.spec.classes, georeference=source.georeference, _shape=(source.rows, source.cols)
        )


def _in_groups(results: Iterable[tuple[Tile, Detections]]) -> Iterator[dict[Tile, Detections]]:
    """Group the tiles that have boxes, in order. The groups are small, so that memory does not grow with the image."""
    group, boxes = dict[Tile, Detections](), 0
    for tile, found in results:
        if len(found):
            group[tile], boxes = found, boxes + len(found)
        if len(group) == _MOST_TILES_A_GROUP or boxes >= _MOST_BOXES_A_GROUP:
            yield group
            group, boxes = {}, 0
    if group:
        yield group


def class_ids(spec: ModelSpec, wanted: Iterable[int | str] | None) -> list[int]:
    """Return the ids of classes given by name or by id. None is all of them. Raises UsageError for any other."""
    known = {str(index): index for index in range(len(spec.classes))}
    known |= {name: index for index, name in enumerate(spec.classes)}
    items = list(() if wanted is None else wanted) or spec.classes
    try:
        return [known[item if isinstance(item, str) else spec.classes[item]] for item in items]
    except (KeyError, IndexError, TypeError) as error:
        raise UsageError(f"{option('classes')} must be among {', '.join(spec.classes)}, not {items}") from error
