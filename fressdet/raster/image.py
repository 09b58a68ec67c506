"""A source as a model sees it: chosen bands in float32, with padding and nodata filled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
from numpy.typing import NDArray

from fressdet.raster.bands import BandChoice
from fressdet.raster.source import Mask, Source, StoredBand
from fressdet.raster.window import Window

_LARGEST_VALUE = 1e15  # beyond it lie only undeclared nodata markers, whose squares would overflow
_READ_SIZE = 2048  # stored pixels resampled at a time, so that memory does not grow as the image shrinks


class Patch(NamedTuple):
    """Pixels travel with their mask."""

    pixels: NDArray[np.float32]  # (bands, rows, cols), always finite
    valid: Mask  # (rows, cols): inside the image and not nodata


@dataclass(frozen=True)
class Image:
    """Windows count in pixels after `zoom`. Values are `stored * gain + offset`."""

    source: Source
    choice: BandChoice
    zoom: float = 1.0
    gain: float = 1.0
    offset: float = 0.0
    reflectance: float | None = None

    @property
    def rows(self) -> int:
        return max(round(self.source.rows * self.zoom), 1)

    @property
    def cols(self) -> int:
        return max(round(self.source.cols * self.zoom), 1)

    @property
    def to_stored(self) -> NDArray[np.float64]:
        """The matrix from these pixels to the file's."""
        return np.diag([self.source.cols / self.cols, self.source.rows / self.rows])

    def is_hole(self, window: Window) -> bool:
        return self.source.is_hole(self.choice.data, self._stored_window(window.within(self.rows, self.cols)))

    def read(self, window: Window, fill: Sequence[float], room: NDArray[np.float32] | None = None) -> Patch:
        """`fill` gives each band's value for padding and nodata. `room` is flat memory for the pixels to use."""
        shape = (len(fill), window.rows, window.cols)
        pixels = np.empty(shape, np.float32) if room is None else room[: math.prod(shape)].reshape(shape)
        valid = np.zeros((window.rows, window.cols), bool)
        inside = window.within(self.rows, self.cols)
        if not (inside.rows and inside.cols):
            pixels[:] = np.reshape(fill, (-1, 1, 1))
            return Patch(pixels, valid)
        rows, cols = inside.slices(window.top, window.left)
        for margin in (
            pixels[:, : rows.start],
            pixels[:, rows.stop :],
            pixels[..., : cols.start],
            pixels[..., cols.stop :],
        ):
            margin[:] = np.reshape(fill, (-1, 1, 1))
        if self.zoom == 1:
            valid[rows, cols] = self._read_stored(inside, fill, pixels[:, rows, cols])
            return Patch(pixels, valid)
        for piece in inside.pieces(max(int(_READ_SIZE * self.zoom), 1)):
            if not self.is_hole(piece):
                place = piece.slices(window.top, window.left)
                valid[place] = self._read_zoomed(piece, fill, pixels[(slice(None), *place)])
        pixels[:, ~valid] = np.reshape(fill, (-1, 1))
        return Patch(pixels, valid)

    def _read_stored(self, window: Window, fill: Sequence[float], out: NDArray[np.float32]) -> Mask:
        data, alpha = self.choice.data, self.choice.alpha
        planes = self.source.read(data + alpha, window)
        bands = [self.source.bands[index] for index in data]
        gaps = [_missing(plane, band) for plane, band in zip(planes, bands, strict=False)]

        void = np.zeros((window.rows, window.cols), bool)
        if all(gap is not None for gap in gaps):
            void |= np.logical_and.reduce([gap for gap in gaps if gap is not None])
        for hidden in (self.source.masked(window), *(plane == 0 for plane in planes[len(data) :])):
            if hidden is not None:
                void |= hidden
        any_void = void.any()

        for target, plane, band, gap, value in zip(out, planes, bands, gaps, fill, strict=False):
            with np.errstate(over="ignore", invalid="ignore"):  # only in pixels that are filled below
                target[:] = plane if (self.gain, self.offset) == (1, 0) else plane * np.float64(self.gain) + self.offset
            # Black or white in one band of a pixel that has data is a measurement, even if it is the marker.
            if gap is not None and not (plane.dtype == np.uint8 or (band.nodata == 0 and plane.dtype.kind != "f")):
                target[gap if band.nodata != 0 else gap & (plane != 0)] = value
            if any_void:
                target[void] = value
        return ~void

    def _stored_window(self, window: Window) -> Window:
        """The file's pixels under a window, with the rim that resampling reads."""
        if self.zoom == 1:
            return window
        across, down = np.diag(self.to_stored)
        rim = math.ceil(2 * max(across, down, 1)) + 1
        top, left = math.floor(window.top * down) - rim, math.floor(window.left * across) - rim
        stored = Window(top, left, math.ceil(window.rows * down) + 2 * rim, math.ceil(window.cols * across) + 2 * rim)
        return stored.within(self.source.rows, self.source.cols)

    def _read_zoomed(self, window: Window, fill: Sequence[float], out: NDArray[np.float32]) -> Mask:
        stored = self._stored_window(window)
        planes = np.empty((len(fill), stored.rows, stored.cols), np.float32)
        valid = self._read_stored(stored, fill, planes)
        across, down = np.diag(self.to_stored)
        left, top = window.left * across - stored.left, window.top * down - stored.top
        box = (left, top, min(left + window.cols * across, stored.cols), min(top + window.rows * down, stored.rows))
        size = (window.cols, window.rows)
        for target, plane in zip(out, planes, strict=True):
            target[:] = PIL.Image.fromarray(plane).resize(size, PIL.Image.Resampling.BICUBIC, box)
        return np.asarray(PIL.Image.fromarray(valid).resize(size, PIL.Image.Resampling.NEAREST, box))


def _missing(plane: NDArray[Any], band: StoredBand) -> Mask | None:
    """Where a band has no measurement. None is quicker to say than nowhere."""
    gap = None
    if plane.dtype.kind == "f" and not -_LARGEST_VALUE < float(plane.min()) <= float(plane.max()) < _LARGEST_VALUE:
        gap = ~(np.abs(plane) < np.float64(_LARGEST_VALUE))
    if band.nodata is not None and abs(band.nodata) < _LARGEST_VALUE:
        gap = plane == band.nodata if gap is None else gap | (plane == band.nodata)
    return gap if gap is not None and gap.any() else None
