"""A rectangle of pixels, which may reach beyond its image."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Window(NamedTuple):
    top: int
    left: int
    rows: int
    cols: int

    @property
    def bottom(self) -> int:
        return self.top + self.rows

    @property
    def right(self) -> int:
        return self.left + self.cols

    @property
    def edges(self) -> tuple[int, int, int, int]:
        return self.top, self.left, self.bottom, self.right

    @classmethod
    def around(cls, windows: Sequence["Window"]) -> "Window":
        tops, lefts, bottoms, rights = zip(*(window.edges for window in windows), strict=True)
        return cls.between(min(tops), min(lefts), max(bottoms), max(rights))

    @classmethod
    def between(cls, top: int, left: int, bottom: int, right: int) -> "Window":
        return cls(top, left, max(bottom - top, 0), max(right - left, 0))

    def __and__(self, other: "Window") -> "Window":
        """Return the part that both cover. It may be empty."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Window.between(top, left, min(self.bottom, other.bottom), min(self.right, other.right))

    def meets(self, edges: NDArray[Any]) -> NDArray[np.bool_]:
        """Return which rectangles share a pixel with it. Each is a row of top, left, bottom and right."""
        top, left, bottom, right = edges.T
        return np.asarray((top < self.bottom) & (bottom > self.top) & (left < self.right) & (right > self.left))

    def moved(self, down: int, across: int) -> "Window":
        return Window(self.top + down, self.left + across, self.rows, self.cols)

    def grown(self, rim: int) -> "Window":
        return Window(self.top - rim, self.left - rim, self.rows + 2 * rim, self.cols + 2 * rim)

    def within(self, rows: int, cols: int) -> "Window":
        """Return the part inside an image of this size. It may be empty."""
        top, left = min(max(self.top, 0), rows), min(max(self.left, 0), cols)
        return Window.between(top, left, min(self.bottom, rows), min(self.right, cols))

    def pieces(self, size: int) -> "list[Window]":
        corners = product(range(self.top, self.bottom, size), range(self.left, self.right, size))
        return [Window(top, left, size, size) & self for top, left in corners]

    def slices(self, top: int = 0, left: int = 0) -> tuple[slice, slice]:
        """Return its rows and columns in an array whose first pixel is (top, left)."""
        return slice(self.top - top, self.bottom - top), slice(self.left - left, self.right - left)


def cells_over(edges: NDArray[Any], size: int) -> list[Window]:
    """Return the cells of a square lattice that meet these rectangles, row by row."""
    places = {
        place
        for top, left, bottom, right in edges.tolist()
        for place in product(range(top // size, -(-bottom // size)), range(left // size, -(-right // size)))
    }
    return [Window(row * size, col * size, size, size) for row, col in sorted(places)]
