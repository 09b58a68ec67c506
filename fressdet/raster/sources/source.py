"""Pixels as they are stored, before any choice of bands. Indices here count from 0."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.errors import InputError
from fressdet.raster.axes import BANDS_LAST, is_narrow, suggested_axes
from fressdet.raster.georeferencing.georeference import Georeference
from fressdet.raster.window import Window

Mask = NDArray[np.bool_]


class StoredBand(NamedTuple):
    name: str
    dtype: str
    nodata: float | None = None
    alpha: bool = False  # as tagged; near-infrared often carries this tag
    scaling: tuple[float, float] | None = None  # the scale and offset that the file declares
    wavelength: float | None = None  # in nanometres, as the file states it
    is_bad: bool = False  # by the file's own list, as where water absorbs the light
    has_default_name: bool = False  # red, green or blue, as GDAL tags any three bands unless it is told otherwise


class Source(ABC):
    name: str
    rows: int
    cols: int
    bands: tuple[StoredBand, ...]
    georeference: Georeference | None = None
    has_geotransform = False  # perhaps with no CRS, and so with no georeference
    notes: tuple[str, ...] = ()  # what was assumed in opening it
    is_in_memory = False  # so that a read takes next to no time
    guessed_axes: str | None = None  # of a .npy whose order was not given
    is_bare_cube = False  # the file does not say which of its axes holds the bands
    chosen_for: tuple[int | str, ...] | None = None  # it holds just these wanted bands of a product, in their order
    may_be_unaligned = False  # it stacks files that nothing but their size says belong together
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

    def other_axes(self, count: int | None = None) -> str | None:
        """Return the order of axes that its shape suggests, if that is not the one in which it was read.

        Args:
            count: How many bands it is expected to have.
        """
        shape = (len(self.bands), self.rows, self.cols)
        if self.is_bare_cube:
            return suggested_axes(shape, count)
        return BANDS_LAST if is_narrow(shape) and not self.has_geotransform else None

    def resolution(self) -> float | None:
        """Return the size of a pixel in metres, or None if it cannot be known."""
        try:
            return self.georeference.resolution(self.rows, self.cols) if self.georeference else None
        except InputError:  # a broken georeference still allows boxes in pixels
            return None

    def camera_tags(self) -> Mapping[str, str]:
        """Return a photo's EXIF items as GDAL spells them, such as `EXIF_FocalLength`, and its XMP as `xml:XMP`."""
        return {}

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

    is_in_memory = True

    def __init__(self, array: NDArray[Any], name: str) -> None:
        if array.ndim not in (2, 3) or not array.size:
            raise InputError(f"{name}: has shape {array.shape}; give pixels shaped (bands, rows, cols)")
        dtype = read_type(array.dtype, name)
        if np.ma.is_masked(array):
            array = np.ma.filled(as_real(array).astype(np.float32), np.nan)
            dtype = array.dtype.name
        self._array = np.asarray(array).reshape(-1, *array.shape[-2:])
        self.name = name
        count, self.rows, self.cols = self._array.shape
        self.bands = (StoredBand("", dtype),) * count
        self.is_bare_cube = array.ndim == 3

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        return [as_real(self._array[index][window.slices()]) for index in indices]


def read_type(stored: np.dtype[Any], name: str) -> str:
    """Return the type in which such pixels are read, or refuse them."""
    if stored.kind not in "uifc":
        raise InputError(f"{name}: holds {stored}; give integers or real numbers")
    return "float32" if stored.kind == "c" else stored.name


def as_real(pixels: NDArray[Any]) -> NDArray[Any]:
    """Return complex radar as amplitude, and other pixels as they are."""
    return np.abs(pixels).astype(np.float32, copy=False) if pixels.dtype.kind == "c" else pixels
