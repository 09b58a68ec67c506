"""The one type for oriented boxes: found, or labelled."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fressdet.geometry.boxes import Floats, to_corners
from fressdet.raster.georeference import Georeference


@dataclass(frozen=True, eq=False)
class Detections:
    """Oriented boxes in pixels, where (0, 0) is the image's top-left corner.

    A box is centre x, centre y, width (the long side), height, and an angle in radians in
    [-pi/2, pi/2), from +x (right) toward +y (down). Index with a mask or a slice to select.
    """

    boxes: Floats = field(default_factory=lambda: np.empty((0, 5)))
    scores: Floats = field(default_factory=lambda: np.empty(0))
    class_ids: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    class_names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    georeference: Georeference | None = field(default=None, repr=False)

    @property
    def corners(self) -> Floats:
        """Shaped (n, 4, 2), clockwise on the screen."""
        return to_corners(self.boxes)

    def __len__(self) -> int:
        return len(self.boxes)

    def __getitem__(self, selection: Any) -> "Detections":
        index = np.atleast_1d(np.arange(len(self))[selection])
        return replace(self, boxes=self.boxes[index], scores=self.scores[index], class_ids=self.class_ids[index])

    def best_first(self) -> "Detections":
        return self[np.argsort(-self.scores, kind="stable")]


def concatenate(parts: Sequence[Detections]) -> Detections:
    """All the boxes, with the first part's names and georeference."""
    if not parts:
        return Detections()
    return replace(
        parts[0],
        boxes=np.concatenate([part.boxes for part in parts]),
        scores=np.concatenate([part.scores for part in parts]),
        class_ids=np.concatenate([part.class_ids for part in parts]),
    )
