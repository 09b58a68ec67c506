"""A `.npy` file, as a source. It is mapped into memory, so only the windows that are read are loaded."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fressdet.errors import InputError, first_line
from fressdet.raster.axes import BANDS_FIRST, guess_axes, to_bands_first
from fressdet.raster.source import ArraySource, Source
from fressdet.raster.window import Window
from fressdet.spelling import option


class NpySource(Source):
    """A `.npy` file's array.

    `close` unmaps the file, since Windows cannot move or delete a mapped one. A later read maps it again.
    """

    def __init__(self, path: Path, name: str, axes: str | None) -> None:
        self._path, self.name = path.absolute(), name
        array = self._load()
        self._order = axes or guess_axes(array.shape)
        first = self._in_order(array)
        self._mapped: ArraySource | None = first
        self.rows, self.cols, self.bands, self.is_bare_cube = first.rows, first.cols, first.bands, first.is_bare_cube
        if axes is None and array.ndim == 3:
            self.guessed_axes = self._order
            if self._order != BANDS_FIRST:
                self.notes = (
                    f"{name}: took shape {array.shape} as {self._order}; state the order with {option('axes')}",
                )

    def read(self, indices: Sequence[int], window: Window) -> Sequence[NDArray[Any]]:
        mapped = self._mapped = self._mapped or self._in_order(self._load())
        return mapped.read(indices, window)

    def close(self) -> None:
        self._mapped = None

    def _load(self) -> NDArray[Any]:
        try:
            return np.load(self._path, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # a damaged header fails in NumPy's parser in many ways
            raise InputError(
                f"{self.name}: not a whole .npy of numbers ({first_line(error)}); save it again with numpy.save"
            ) from error

    def _in_order(self, array: NDArray[Any]) -> ArraySource:
        return ArraySource(array.transpose(to_bands_first(self._order, array.ndim)), self.name)
