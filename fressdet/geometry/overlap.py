"""True polygon overlap between oriented boxes."""

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from fressdet.geometry.boxes import Floats, areas, to_corners, to_polygons


class Overlaps(NamedTuple):
    """The pairs of boxes that touch, as indices into two lists."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]
    area: Floats
    iou: Floats


def overlaps(first: Floats, second: Floats) -> Overlaps:
    left, right = shapely.STRtree(to_polygons(second)).query(to_polygons(first), predicate="intersects")
    area = _intersection_areas(first[left], second[right])
    return Overlaps(left, right, area, _iou(area, first[left], second[right]))


def paired_iou(first: Floats, second: Floats) -> Floats:
    """Return the IoU of each box with the one in the same row of the other list."""
    return _iou(_intersection_areas(first, second), first, second)


def iou_matrix(first: Floats, second: Floats) -> Floats:
    pairs = overlaps(first, second)
    matrix = np.zeros((len(first), len(second)))
    matrix[pairs.first, pairs.second] = pairs.iou
    return matrix


def _iou(shared: Floats, first: Floats, second: Floats) -> Floats:
    union = areas(first) + areas(second) - shared
    return np.divide(shared, union, out=np.zeros_like(shared), where=union > 0).clip(0, 1)


def _intersection_areas(first: Floats, second: Floats) -> Floats:
    """Return the area that each pair shares. We work in the first box's frame, so large coordinates cost no precision.

    Clamping the second outline into the first box leaves a closed path around just their common
    part. The clamped path bends only at corners and where an edge crosses one of the box's four lines.
    """
    cos, sin = np.cos(first[:, 4]), np.sin(first[:, 4])
    dx, dy = (second[:, :2] - first[:, :2]).T
    relative = np.column_stack([dx * cos + dy * sin, dy * cos - dx * sin, second[:, 2:4], second[:, 4] - first[:, 4]])
    starts = to_corners(relative)
    edges = np.roll(starts, -1, axis=1) - starts
    half = first[:, None, 2:4] / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = np.concatenate([(half - starts) / edges, (-half - starts) / edges], axis=2)
    stops = np.sort(np.nan_to_num(crossings).clip(0, 1), axis=2)
    stops = np.pad(stops, ((0, 0), (0, 0), (1, 0)))
    path = (starts[:, :, None] + stops[..., None] * edges[:, :, None]).reshape(-1, 20, 2).clip(-half, half)
    following = np.roll(path, -1, axis=1)
    doubled: Floats = (path[..., 0] * following[..., 1] - path[..., 1] * following[..., 0]).sum(1)
    return np.abs(doubled) / 2
