"""A rectangle of pixels, which may reach beyond its image."""

from itertools import product
from typing import NamedTuple


class Window(NamedTuple):
    top: int
    left: int
    rows: int
    cols: int

    def within(self, rows: int, cols: int) -> "Window":
        """The part inside an image of this size. It may be empty."""
        top, left = min(max(self.top, 0), rows), min(max(self.left, 0), cols)
        bottom, right = min(self.top + self.rows, rows), min(self.left + self.cols, cols)
        return Window(top, left, max(bottom - top, 0), max(right - left, 0))

    def pieces(self, size: int) -> "list[Window]":
        bottom, right = self.top + self.rows, self.left + self.cols
        corners = product(range(self.top, bottom, size), range(self.left, right, size))
        return [Window(top, left, size, size).within(bottom, right) for top, left in corners]

    def slices(self, top: int = 0, left: int = 0) -> tuple[slice, slice]:
        """Its rows and columns in an array whose first pixel is (top, left)."""
        return slice(self.top - top, self.top - top + self.rows), slice(self.left - left, self.left - left + self.cols)
