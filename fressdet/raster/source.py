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


class StoredBand(NamedTuple):
    name: str
    dtype: str
    nodata: float | None = None
    alpha: bool = False  # as tagged; near-infrared often carries this tag


class Source(ABC):
    name: str
    rows: int
    cols: int
    bands: tuple[StoredBand, ...]
    georeference: Georeference | None = None
    notes: tuple[str, ...] = ()  # what was assumed in opening it
    guessed_axes: str | None = None  # of a .npy whose order was not given
    block_bytes = 0  # the least that reading one pixel decodes

    @abstractmethod
    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        """One plane for each band, of a window inside the image. Planes may be views: never write to them."""

    def masked(self, window: Window) -> Mask | None:
        """Pixels that a separate mask hides."""
        return None

    def is_hole(self, indices: Sequence[int], window: Window) -> bool:
        """Whether the file stores nothing for this window. Decodes no pixel."""
        return False

    def resolution(self) -> float | None:
        """Metres of ground a pixel, if that can be known."""
        try:
            return self.georeference.resolution(self.rows, self.cols) if self.georeference else None
        except InputError:  # a broken georeference still allows boxes in pixels
            return None

    def files(self) -> list[str]:
        """Everything that it reads, sidecars too."""
        return [self.name]

    def parts(self) -> "list[Source]":
        """The files or pages whose bands follow one another."""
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

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        return [self._array[index][window.slices()] for index in indices]


class StackedSource(Source):
    """Sources on one grid, read as the bands of one image."""

    def __init__(self, parts: Sequence[Source], name: str) -> None:
        first = parts[0]
        self._parts = list(parts)
        self._owners = [(part, index) for part in parts for index in range(len(part.bands))]
        self.name, self.rows, self.cols = name, first.rows, first.cols
        self.bands = tuple(band for part in parts for band in part.bands)
        self.notes = tuple(note for part in parts for note in part.notes)
        placed = [part.georeference for part in parts if part.georeference]
        self.georeference = placed[0] if placed else None
        for part in parts:
            if (part.rows, part.cols) != (self.rows, self.cols):
                raise InputError(
                    f"{part.name}: is {part.cols}x{part.rows}, but {first.name} is {self.cols}x{self.rows}; "
                    "bands in separate files need one grid, so resample with gdalwarp"
                )
        for other in placed[1:]:
            if not self._same_place(placed[0], other):
                raise InputError(
                    f"{other.source}: covers other ground than {placed[0].source}; "
                    "bands in separate files need one grid, so align them with gdalwarp"
                )

    def _same_place(self, first: Georeference, second: Georeference) -> bool:
        corners = np.array([(0, 0), (self.cols, 0), (0, self.rows), (1, 1)], dtype=np.float64)
        here, there = first.to_lonlat(corners), second.to_lonlat(corners)
        return bool(np.abs(here - there).max() <= np.abs(here[3] - here[0]).max() / 2)

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        planes: dict[int, NDArray[Any]] = {}
        for part in self._parts:
            if wanted := [index for index in indices if self._owners[index][0] is part]:
                own = part.read([self._owners[index][1] for index in wanted], window)
                planes.update(zip(wanted, own, strict=True))
        return [planes[index] for index in indices]

    def masked(self, window: Window) -> Mask | None:
        masks = [mask for part in self._parts if (mask := part.masked(window)) is not None]
        return np.logical_or.reduce(masks) if masks else None

    def is_hole(self, indices: Sequence[int], window: Window) -> bool:
        return all(part.is_hole([own], window) for part, own in (self._owners[index] for index in indices))

    def files(self) -> list[str]:
        return [file for part in self._parts for file in part.files()]

    def parts(self) -> list[Source]:
        return [leaf for part in self._parts for leaf in part.parts()]

    def close(self) -> None:
        for part in self._parts:
            part.close()
