"""Keeps one whole box for each object that several tiles saw.

A tile's survivors depend only on its own boxes and its neighbours', so tiles can be run in any
order, on any machine, and merged as a stream.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.detections import Detections
from fressdet.geometry.boxes import Floats, areas, to_corners
from fressdet.geometry.overlap import overlaps
from fressdet.pipeline.tiling import Tile

_CORE_SLACK = 16  # pixels by which two tiles may disagree about a centre
_CUT_MARGIN = 4  # a box this near a tile's inner edge may be a piece
_COVERED = 0.6  # share of a piece that a fuller box must cover to replace it


def core_of(tile: Tile) -> Floats:
    """Return the top-left and bottom-right points, as x and y, between which a tile answers for the boxes' centres."""
    spans = tile.across, tile.down
    starts = [max(span.core_start, span.start) - _CORE_SLACK for span in spans]
    return np.array([starts, [min(span.core_stop, span.stop) + _CORE_SLACK for span in spans]])


def near_core(found: Detections, tile: Tile) -> Detections:
    """Drop the boxes that a neighbour sees with more of their surroundings."""
    keep = np.ones(len(found), bool)
    for centres, span in ((found.boxes[:, 0], tile.across), (found.boxes[:, 1], tile.down)):
        keep &= (centres > span.core_start - _CORE_SLACK) & (centres < span.core_stop + _CORE_SLACK)
    return found[keep]


class _Seen(NamedTuple):
    """Boxes from several tiles. Each row also describes the tile that saw that box; pairs are x and then y."""

    boxes: Floats
    class_ids: NDArray[np.int64]
    position: NDArray[np.intp]  # among all the tiles' boxes
    place: NDArray[np.int64]  # the tile's column and row in the grid
    start: Floats
    stop: Floats
    core_start: Floats
    core_stop: Floats

    @classmethod
    def by(cls, results: Mapping[Tile, Detections]) -> "_Seen":
        counts = [len(found) for found in results.values()]
        spans = np.repeat([(tile.across, tile.down) for tile in results], counts, 0)
        return cls(
            np.concatenate([found.boxes for found in results.values()]),
            np.concatenate([found.class_ids for found in results.values()]),
            np.arange(sum(counts)),
            np.repeat([(tile.col, tile.row) for tile in results], counts, 0),
            *np.moveaxis(spans, 2, 0),
        )

    def select(self, rows: NDArray[Any]) -> "_Seen":
        return _Seen(*(column[rows] for column in self))

    def reaches(self, start: Floats, stop: Floats) -> NDArray[np.bool_]:
        """Return whether each box may extend into a rectangle."""
        centres, lengths = self.boxes[:, :2], self.boxes[:, 2:3]
        return np.asarray(((centres + lengths > start) & (centres - lengths < stop)).all(1))

    def is_near_seam(self) -> NDArray[np.bool_]:
        """Return whether each box may extend into another tile. A core ends in the middle of what two tiles share."""
        centres, lengths = self.boxes[:, :2], self.boxes[:, 2:3]
        previous_stop, next_start = 2 * self.core_start - self.start, 2 * self.core_stop - self.stop
        return np.asarray(((centres - lengths < previous_stop) | (centres + lengths > next_start)).any(1))

    def ranks(self) -> Floats:
        """Rank whole boxes by their distance from the tile's inner edges. Pieces are negative, and rank by area."""
        corners = to_corners(self.boxes)
        before = np.where(np.isfinite(self.core_start), corners.min(1) - self.start, np.inf)
        after = np.where(np.isfinite(self.core_stop), self.stop - corners.max(1), np.inf)
        margin = np.minimum(before, after).min(1)
        return np.where(margin > _CUT_MARGIN, margin, -1 / (1 + areas(self.boxes)))


def settle(results: Mapping[Tile, Detections], neighbours: Mapping[Tile, Detections], iou: float) -> list[Detections]:
    """Return each tile's boxes, less those of which a neighbouring tile has a better view.

    Several tiles are settled at once, since a seam has few boxes and NumPy's cost is then in the number of calls.

    Args:
        results: The tiles to settle, each with at least one box.
        neighbours: The other tiles that touch one of them.
        iou: Above this, two boxes of a class are one object.
    """
    seen, ends = _Seen.by({**results, **neighbours}), np.cumsum([len(found) for found in results.values()])
    keep = np.ones(ends[-1], bool)
    rivals = seen.select(
        seen.is_near_seam() & seen.reaches(seen.start[: ends[-1]].min(0), seen.stop[: ends[-1]].max(0))
    )
    # Colour the tiles in a pattern of two by two. None touches its own colour, so such pairs of boxes are spared.
    colours, is_own = rivals.place % 2 @ (1, 2), rivals.position < ends[-1]
    for colour in np.unique(colours[is_own]):
        keep[_beaten(rivals.select(is_own & (colours == colour)), rivals.select(colours != colour), iou)] = False
    return [found[kept] for found, kept in zip(results.values(), np.split(keep, ends[:-1]), strict=True)]


def _beaten(own: _Seen, rivals: _Seen, iou: float) -> NDArray[np.intp]:
    """Return the positions of the boxes in `own` that a neighbouring tile's view of the same object beats."""
    pairs = overlaps(own.boxes, rivals.boxes)
    mine, yours = own.select(pairs.first), rivals.select(pairs.second)
    my_rank, your_rank = own.ranks()[pairs.first], rivals.ranks()[pairs.second]
    across, down = (yours.place - mine.place).T
    are_neighbours = np.maximum(abs(across), abs(down)) == 1
    meet = are_neighbours & mine.reaches(yours.start, yours.stop) & yours.reaches(mine.start, mine.stop)
    is_piece = (my_rank < 0) & (pairs.area > _COVERED * areas(mine.boxes))
    same_object = (mine.class_ids == yours.class_ids) & ((pairs.iou > min(iou, _COVERED)) | is_piece)
    yours_is_earlier = (down < 0) | ((down == 0) & (across < 0))
    beaten = (my_rank < your_rank) | ((my_rank == your_rank) & yours_is_earlier)
    return mine.position[meet & same_object & beaten]
