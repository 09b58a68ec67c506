"""Pixels as they are stored, before any choice of bands. Indices here count from 0."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.errors import InputError
from fressdet.raster.georeference import Georeference
from fressdet.raster.window import Window

Mask = NDArray[np.bool_]

_NARROWEST_PICTURE = 32


class StoredBand(NamedTuple):
    name: str
    dtype: str
    nodata: float | None = None
    alpha: bool = False  # as tagged; near-infrared often carries this tag
    scaling: tuple[float, float] | None = None  # the scale and offset that the file declares


class Source(ABC):
    name: str
    rows: int
    cols: int
    bands: tuple[StoredBand, ...]
    georeference: Georeference | None = None
    has_geotransform = False  # perhaps with no CRS, and so with no georeference
    notes: tuple[str, ...] = ()  # what was assumed in opening it
    guessed_axes: str | None = None  # of a .npy whose order was not given
    is_bare_cube = False  # the file does not say which of its axes holds the bands
    block_bytes = 0  # the least that reading one pixel decodes

    @abstractmethod
    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        """Return a plane for each band, of a window inside the image. Planes may be views: never write to them."""

    def masked(self, window: Window) -> Mask | None:
        """Return the pixels that a separate mask hides, or None if there is no such mask."""
        return None

    def is_hole(self, indices: Sequence[int], window: Window) -> bool:
        """Whether the file stores nothing for this window. Decodes no pixel."""
        return False

    def expect(self, windows: Sequence[Window]) -> None:  # noqa: B027 - only a decoder gains by it
        """Learn which windows will be read, in order, so that what they share is decoded once."""

    def footprints(self) -> NDArray[np.int64]:
        """Return rectangles that hold all of its data, as rows of top, left, bottom and right."""
        return np.array([(0, 0, self.rows, self.cols)])

    def looks_bands_last(self) -> bool:
        """Whether it is too narrow for a picture, and has more bands than columns."""
        return self.cols <= _NARROWEST_PICTURE and len(self.bands) > 2 * self.cols and not self.has_geotransform

    def resolution(self) -> float | None:
        """Return the size of a pixel in metres, or None if it cannot be known."""
        try:
            return self.georeference.resolution(self.rows, self.cols) if self.georeference else None
        except InputError:  # a broken georeference still allows boxes in pixels
            return None

    def files(self) -> list[str]:
        """List the files that it reads, sidecars too."""
        return [self.name]

    def parts(self) -> "list[Source]":
        """List the files or pages whose bands follow one another."""
        return [self]

    def close(self) -> None:  # noqa: B027 - most sources hold nothing open
        pass


class ArraySource(Source):
    """An array shaped (bands, rows, cols), or (rows, cols) for one band. It may be a masked array."""

    def __init__(self, array: NDArray[Any], name: str) -> None:
        if array.ndim not in (2, 3) or not array.size:
            raise InputError(f"{name}: has shape {array.shape}; give pixels shaped (bands, rows, cols)")
        if array.dtype.kind not in "uif":
            raise InputError(f"{name}: holds {array.dtype}; give integers or real numbers")
        if np.ma.is_masked(array):
            array = np.ma.filled(array.astype(np.float32), np.nan)
        self._array = np.asarray(array).reshape(-1, *array.shape[-2:])
        self.name = name
        count, self.rows, self.cols = self._array.shape
        self.bands = (StoredBand("", array.dtype.name),) * count
        self.is_bare_cube = array.ndim == 3

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        return [self._array[index][window.slices()] for index in indices]
