"""Boxes shaped (n, 5), corners shaped (n, 4, 2), and the ways between them."""

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

_UNIT_CORNERS = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])
_FEW_POINTS = 16  # trying every pair of points takes memory by the cube of their number


def canonical(boxes: ArrayLike) -> Floats:
    """Return the same rectangles, with the long side first and the angle in its range."""
    x, y, along, across, angle = np.asarray(boxes, dtype=np.float64).reshape(-1, 5).T
    angle = (angle + np.where(along < across, np.pi, np.pi / 2)) % np.pi - np.pi / 2
    angle[angle >= np.pi / 2] = -np.pi / 2  # the remainder of a tiny negative number rounds up to pi
    return np.stack([x, y, np.maximum(along, across), np.minimum(along, across), angle], axis=1)


def to_corners(boxes: Floats) -> Floats:
    """Return each box's corners. They run clockwise on the screen, and the first edge lies along the width."""
    along, across = _UNIT_CORNERS[:, 0] * boxes[:, 2:3], _UNIT_CORNERS[:, 1] * boxes[:, 3:4]
    cos, sin = np.cos(boxes[:, 4:5]), np.sin(boxes[:, 4:5])
    return np.stack([along * cos - across * sin, along * sin + across * cos], axis=2) + boxes[:, None, :2]


def from_corners(corners: ArrayLike) -> Floats:
    """Return the minimum-area rectangle around each set of points (n, k, 2), in whatever order they come."""
    points = np.asarray(corners, dtype=np.float64)
    if not len(points):
        return np.empty((0, 5))
    local = points - points[:, :1]  # so that distance from the origin costs no precision
    edges = _joining_edges(points) if points.shape[1] <= _FEW_POINTS else _envelope_edge(local)
    angles = np.arctan2(edges[..., 1], edges[..., 0])
    cos, sin = np.cos(angles), np.sin(angles)
    axes = np.stack([np.stack([cos, sin], -1), np.stack([-sin, cos], -1)], -2)
    projected = np.einsum("neac,nkc->neak", axes, local)
    low, high = projected.min(-1), projected.max(-1)
    best = np.arange(len(points)), (high - low + 1e-9).prod(-1).argmin(1)
    centres = points[:, 0] + np.einsum("na,nac->nc", (low + high)[best] / 2, axes[best])
    return canonical(np.column_stack([centres, (high - low)[best], angles[best]]))


def _joining_edges(points: Floats) -> Floats:
    """Return the edge between each pair of points. The smallest rectangle has a side along one of them.

    Quadrilaterals on whole pixels often have two rectangles of the least area. This order chooses between them.
    """
    first, second = np.triu_indices(points.shape[1], 1)
    return points[:, second] - points[:, first]


def _envelope_edge(points: Floats) -> Floats:
    """Return the first edge of GEOS's rectangle, shaped (n, 1, 2). That rectangle may be a line or a point."""
    outline, owner = shapely.get_coordinates(shapely.oriented_envelope(shapely.multipoints(points)), return_index=True)
    first = np.searchsorted(owner, np.arange(len(points)))
    second = np.minimum(first + 1, np.searchsorted(owner, np.arange(len(points)), side="right") - 1)
    return (outline[second] - outline[first])[:, None]


def transform(boxes: Floats, matrix: ArrayLike, shift: ArrayLike = (0, 0)) -> Floats:
    """Move boxes as `matrix @ point + shift` moves points. It is exact if the matrix keeps angles."""
    linear = np.asarray(matrix, dtype=np.float64)
    cos, sin = np.cos(boxes[:, 4]), np.sin(boxes[:, 4])
    along, across = linear @ np.stack([cos, sin]), linear @ np.stack([-sin, cos])
    centres = boxes[:, :2] @ linear.T + np.asarray(shift)
    sizes = boxes[:, 2] * np.hypot(*along), boxes[:, 3] * np.hypot(*across)
    return canonical(np.column_stack([centres, *sizes, np.arctan2(along[1], along[0])]))


def areas(boxes: Floats) -> Floats:
    return boxes[:, 2] * boxes[:, 3]


def to_polygons(boxes: Floats) -> NDArray[np.object_]:
    return np.asarray(shapely.polygons(to_corners(boxes)))
