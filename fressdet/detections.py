"""The one type for oriented boxes: found, or labelled."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fressdet.geometry.boxes import Floats, to_corners
from fressdet.raster.georeference import Georeference

if TYPE_CHECKING:
    import PIL.Image

    from fressdet.raster.reader import ImageLike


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
    _shape: tuple[int, int] | None = field(default=None, repr=False)  # the image's rows and columns
    _outlines: Floats | None = field(default=None, repr=False)  # the corners, where they are no rectangle in pixels

    @property
    def corners(self) -> Floats:
        """Shaped (n, 4, 2), clockwise on the screen."""
        return to_corners(self.boxes) if self._outlines is None else self._outlines

    def __len__(self) -> int:
        return len(self.boxes)

    def __getitem__(self, selection: Any) -> "Detections":
        index = np.atleast_1d(np.arange(len(self))[selection])
        return replace(
            self,
            boxes=self.boxes[index],
            scores=self.scores[index],
            class_ids=self.class_ids[index],
            _outlines=None if self._outlines is None else self._outlines[index],
        )

    def best_first(self) -> "Detections":
        return self[np.argsort(-self.scores, kind="stable")]

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        """The command's GeoJSON, as a dictionary: in WGS 84, or in pixels if the image has no georeference."""
        from fressdet.outputs.in_python import as_feature_collection

        return as_feature_collection(self)

    def to_file(self, path: str | os.PathLike[str], format: str | None = None, *, pixel_coords: bool = False) -> None:
        """Write the boxes in any format of the command. A GeoPackage keeps its other layers.

        Args:
            path: Its extension chooses the format.
            format: Needed only to choose between `"dota"` and `"yolo-obb"`, which are both `.txt`.
            pixel_coords: Write pixels, not map coordinates.

        Raises:
            UsageError: The extension is of no format that can be written.
            FressDetError: The file cannot be written.

        Example:
            >>> found[found.scores > 0.5].to_file("boxes.gpkg")
        """
        from fressdet.outputs.in_python import write_file

        write_file(self, path, format, pixel_coords, self._shape)

    def draw(self, image: "ImageLike") -> "PIL.Image.Image":
        """Return a new picture of the image with the boxes on it, shrunk to 2048 px if it is larger.

        Args:
            image: The one that the boxes were found in, in any form that `Detector.detect` takes.

        Raises:
            InputError: It cannot be read, or has another shape than that image.
        """
        from fressdet.outputs.in_python import draw

        return draw(self, image, self._shape)


def concatenate(parts: Sequence[Detections]) -> Detections:
    """All the boxes, with the first part's names and georeference."""
    if not parts:
        return Detections()
    has_outlines = any(part._outlines is not None for part in parts)
    return replace(
        parts[0],
        boxes=np.concatenate([part.boxes for part in parts]),
        scores=np.concatenate([part.scores for part in parts]),
        class_ids=np.concatenate([part.class_ids for part in parts]),
        _outlines=np.concatenate([part.corners for part in parts]) if has_outlines else None,
    )
