"""Greedy non-maximum suppression by polygon IoU, in float64, within each class."""

import numpy as np
from numpy.typing import NDArray

from fressdet.geometry.boxes import Floats
from fressdet.geometry.overlap import overlaps

_ROUND = 256  # candidates settled at a time, which bounds the pairs held in memory


def survivors(boxes: Floats, class_ids: NDArray[np.int64], iou: float) -> NDArray[np.bool_]:
    """Return which boxes to keep, given best first. A box goes if a kept one overlaps it by more than `iou`."""

    def rivals(first: NDArray[np.intp], second: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        pairs = overlaps(boxes[first], boxes[second])
        better, worse = first[pairs.first], second[pairs.second]
        clash = (better < worse) & (class_ids[better] == class_ids[worse]) & (pairs.iou > iou)
        return better[clash], worse[clash]

    kept = np.ones(len(boxes), dtype=bool)
    for start in range(0, len(boxes), _ROUND):
        current = np.arange(start, min(start + _ROUND, len(boxes)))
        kept[rivals(np.flatnonzero(kept[:start]), current)[1]] = False
        current = current[kept[current]]
        for better, worse in sorted(zip(*rivals(current, current), strict=True)):
            if kept[better]:
                kept[worse] = False
    return kept
