"""Sources whose pixels are stored in another order than they are meant: a cube's axes, and a photo's orientation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fressdet.raster.source import Mask, Source
from fressdet.raster.window import Window

# For each EXIF orientation: whether to swap rows and columns, and then whether to reverse the rows, and the columns.
_ORIENTATIONS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}
TRANSPOSED = 5
EXIF_ORIENTATION = 274  # the tag


class _View(Source):
    def __init__(self, stored: Source) -> None:
        self._stored = stored
        self.name, self.notes = stored.name, stored.notes
        self.block_bytes = max(part.block_bytes for part in stored.parts())

    def files(self) -> list[str]:
        return self._stored.files()

    def close(self) -> None:
        self._stored.close()


class TurnedSource(_View):
    """A picture turned or mirrored as an EXIF orientation from 2 to 8 says."""

    def __init__(self, stored: Source, orientation: int) -> None:
        super().__init__(stored)
        self._swap, self._reverse_rows, self._reverse_cols = _ORIENTATIONS[orientation]
        self.rows, self.cols = (stored.cols, stored.rows) if self._swap else (stored.rows, stored.cols)
        self.bands = stored.bands

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        return [self._turned(plane) for plane in self._stored.read(indices, self._under(window))]

    def masked(self, window: Window) -> Mask | None:
        mask = self._stored.masked(self._under(window))
        return None if mask is None else self._turned(mask)

    def expect(self, windows: Sequence[Window]) -> None:
        self._stored.expect([self._under(window) for window in windows])

    def _under(self, window: Window) -> Window:
        top = self.rows - window.bottom if self._reverse_rows else window.top
        left = self.cols - window.right if self._reverse_cols else window.left
        return (
            Window(left, top, window.cols, window.rows) if self._swap else Window(top, left, window.rows, window.cols)
        )

    def _turned(self, plane: NDArray[Any]) -> NDArray[Any]:
        row_step, col_step = -1 if self._reverse_rows else 1, -1 if self._reverse_cols else 1
        return (plane.T if self._swap else plane)[::row_step, ::col_step]


class BandsLastSource(_View):
    """A cube of (row, col, band), which GDAL presents as a band for each row."""

    def __init__(self, stored: Source) -> None:
        super().__init__(stored)
        self.rows, self.cols = len(stored.bands), stored.rows
        self.bands = (stored.bands[0]._replace(name="", alpha=False),) * stored.cols

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        first = min(indices)
        spectra = Window(window.left, first, window.cols, max(indices) + 1 - first)
        cube = np.stack(self._stored.read(range(window.top, window.bottom), spectra))
        return [cube[..., index - first] for index in indices]


def as_shown(source: Source, orientation: object) -> Source:
    """Apply a picture's EXIF orientation, as viewers do. A georeferenced one stays as it is, as in a GIS."""
    if not isinstance(orientation, int) or orientation not in _ORIENTATIONS:
        return source
    tag = f"{source.name}: has the EXIF orientation {orientation}"
    if source.georeference or source.has_geotransform:
        source.notes += (f"{tag} and a georeference, so it was read as a GIS shows it, without that turn",)
        return source
    turned = TurnedSource(source, orientation)
    turned.notes += (f"{tag}, so it was read as viewers show it, and boxes count in that picture",)
    return turned
