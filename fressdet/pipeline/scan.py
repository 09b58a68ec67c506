"""One image on its way through one model."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import shapely

from fressdet.detections import Detections, concatenate
from fressdet.geometry.boxes import transform
from fressdet.model.backend import Runner, as_backend
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.candidates import Sieve
from fressdet.pipeline.candidates import class_ids as class_ids
from fressdet.pipeline.executor import Block, ThreadExecutor, TileReader, in_order
from fressdet.pipeline.foreign.glance import Glance
from fressdet.pipeline.ground import has_wanted_length
from fressdet.pipeline.options import Options
from fressdet.pipeline.region import Region
from fressdet.pipeline.rescale import range_warnings
from fressdet.pipeline.seams import core_of, settle
from fressdet.pipeline.tile_steps import TileResult as TileResult
from fressdet.pipeline.tile_steps import TileSteps
from fressdet.pipeline.tiling import Tile, lay_tiles
from fressdet.pipeline.view import view
from fressdet.raster.sources.source import Source

_SMALLEST_OVERLAP = 64
_MOST_TILES_A_GROUP, _MOST_BOXES_A_GROUP = 32, 2000


class Scan(TileSteps):
    """Plans the tiles, and joins their results. Callers may spread the steps between over threads or machines.

    Attributes:
        grid: Every tile of the image.
        tiles: Those that hold data and may hold a box that counts, in the order to run them.
    """

    def __init__(self, spec: ModelSpec, source: Source, options: Options, region: Region | None = None) -> None:
        self.options = options = options.over(spec.defaults)
        region = Region.read(options) if region is None else region
        self._region = region.in_pixels(source)
        self.is_missed = region.misses(source, self._region)
        image, self._notes = view(spec, source, options)
        super().__init__(spec, image, Sieve.of(spec, options, image), class_ids(spec, options.classes))
        overlap = options.overlap
        if overlap is None:
            overlap = min(max(math.ceil(spec.object_length), _SMALLEST_OVERLAP), options.tile_size // 3)
        self.grid = lay_tiles(image, spec.architecture.size_multiple, options.tile, overlap)
        self.tiles = [] if self.is_missed else list(filter(self._may_count, self.grid.over(image.footprints())))
        self._glance, self.cuts_swatches = Glance(image, options), True
        self._verdict: list[str] | None = None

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
            neighbours = {other: result_of(other).found for other in around}
            for settled in settle(group, neighbours, self.sieve.iou, self.sieve.groups):
                found = self._in_stored_pixels(settled)
                found = found[has_wanted_length(found, self.image.source, self.options)]
                if self._region is not None:
                    found = found[shapely.intersects_xy(self._region, found.boxes[:, :2])]
                yield self._labelled(found)

    def noted(self, result: TileResult) -> TileResult:
        """Take the swatches off a fresh result, for `judge`."""
        self._glance.add(result.swatches)
        return result._replace(swatches=None)

    def judge(self, runner: Runner, results: Iterable[TileResult]) -> None:
        """Find out whether the model understood the image. This may read and run a part again, so call it last."""
        self._verdict = self._glance.warnings(runner, results)

    def finish(self, results: dict[Tile, TileResult], runner: Runner | None = None) -> Detections:
        """Return the whole image's boxes, in the order that `merge` streams them. With a runner, judge it too."""
        if runner:
            self.judge(runner, [self.noted(result) for result in results.values()])
        found = self._labelled(concatenate(list(self.merge(results.__getitem__))))
        return replace(found, warnings=self.warnings(results.values()))

    def run(self, runner: Runner) -> Detections:
        """Run every tile, and return the image's boxes, best first. It is not judged, so that evaluation is quick."""
        self.cuts_swatches = False
        with closing(ThreadExecutor(as_backend(runner), callers_source=self.image.source)) as executor:
            self.begin(self.tiles, executor.wants_one_shape)
            reader = TileReader(self)
            blocks = ((tile, Block(reader, [tile])) for tile in self.tiles)
            results = {tile: pending.result()[0] for tile, pending in in_order(executor, blocks)}
        return self.finish(results).best_first()

    def warnings(self, results: Iterable[TileResult]) -> tuple[str, ...]:
        """Return what was assumed about the image, and what looks wrong in the values that these tiles held."""
        if self._verdict is not None:
            return (*self._notes, *self._verdict)
        low, high = math.inf, -math.inf
        for result in results:
            low, high = min(low, result.low), max(high, result.high)
        return (*self._notes, *range_warnings(self.spec, self.image, low, high))

    def searched(self, result_of: Callable[[Tile], TileResult]) -> shapely.Geometry:
        """Return where a box could have been found, in the file's pixels: on data, and within the region."""
        parts = []
        for tile in self.tiles:
            core, data = shapely.box(*core_of(tile).ravel()), result_of(tile).data
            parts.append(core if data is None else core & data)
        ran = shapely.transform(shapely.union_all(parts), lambda points: points @ self.image.to_stored)
        top, left, bottom, right = self.image.source.footprints().T
        covered = ran.simplify(0) & shapely.union_all(shapely.box(left, top, right, bottom))
        return covered if self._region is None else covered & self._region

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
