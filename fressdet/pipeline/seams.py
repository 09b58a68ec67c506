"""Keeps one whole box for each object that several tiles saw.

A tile's survivors depend only on its own boxes and its neighbours', so tiles can be run in any
order, on any machine, and merged as a stream.
"""

import math
from collections.abc import Sequence

import numpy as np

from fressdet.detections import Detections
from fressdet.geometry.boxes import Floats, areas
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


def settle(found: Detections, tile: Tile, neighbours: Sequence[tuple[Detections, Tile]], iou: float) -> Detections:
    """Return the tile's boxes, less those of which a neighbour has a better view."""
    keep = np.ones(len(found), bool)
    for rival, other in neighbours:
        own, theirs = np.flatnonzero(_reaches(found, other)), rival[_reaches(rival, tile)]
        if not (len(own) and len(theirs)):
            continue
        pairs = overlaps(found.boxes[own], theirs.boxes)
        mine, yours = found[own[pairs.first]], theirs[pairs.second]
        my_rank, your_rank = _rank(mine, tile), _rank(yours, other)
        is_piece = (my_rank < 0) & (pairs.area > _COVERED * areas(mine.boxes))
        beaten = (my_rank < your_rank) | ((my_rank == your_rank) & (other[:2] < tile[:2]))
        same_object = (mine.class_ids == yours.class_ids) & ((pairs.iou > min(iou, _COVERED)) | is_piece)
        keep[own[pairs.first[same_object & beaten]]] = False
    return found[keep]


def _reaches(found: Detections, tile: Tile) -> np.ndarray:
    x, y, length = found.boxes[:, :3].T
    across, down = tile.across, tile.down
    return np.asarray(
        (x + length > across.start) & (x - length < across.stop) & (y + length > down.start) & (y - length < down.stop)
    )


def _rank(found: Detections, tile: Tile) -> Floats:
    """Whole boxes rank by their distance from the tile's inner edges. Pieces are negative, and rank by area."""
    corners = found.corners
    margin = np.full(len(found), np.inf)
    for values, span in ((corners[..., 0], tile.across), (corners[..., 1], tile.down)):
        if span.core_start > -math.inf:
            margin = np.minimum(margin, values.min(1) - span.start)
        if span.core_stop < math.inf:
            margin = np.minimum(margin, span.stop - values.max(1))
    return np.where(margin > _CUT_MARGIN, margin, -1 / (1 + areas(found.boxes)))
