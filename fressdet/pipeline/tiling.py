"""Lays tiles over an image so that a quarter turn of the image turns the tiles with it.

The image is padded evenly to a canvas. Tiles start at multiples of 128 px in it, and their sizes
equal the canvas's modulo 128: then ReCoW's windows fall where they would in the whole image.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fressdet.model.architecture import STRIDES, WINDOW
from fressdet.raster.image import Image
from fressdet.raster.window import Window

_PERIOD = WINDOW * STRIDES[-1]
_PROFILE_SIZE = 1024


class Span(NamedTuple):
    """A tile along one axis. Its core is the part nearer to it than to a neighbour."""

    start: int
    stop: int
    core_start: float
    core_stop: float


class Tile(NamedTuple):
    row: int
    col: int
    down: Span
    across: Span

    @property
    def window(self) -> Window:
        down, across = self.down, self.across
        return Window(down.start, across.start, down.stop - down.start, across.stop - across.start)


@dataclass(frozen=True)
class Grid:
    down: list[Span]
    across: list[Span]

    def __len__(self) -> int:
        return len(self.down) * len(self.across)

    def __iter__(self) -> Iterator[Tile]:
        for row, down in enumerate(self.down):
            for col, across in enumerate(self.across):
                yield Tile(row, col, down, across)

    def neighbours(self, tile: Tile) -> list[Tile]:
        return [
            Tile(row, col, self.down[row], self.across[col])
            for row in range(max(tile.row - 1, 0), min(tile.row + 2, len(self.down)))
            for col in range(max(tile.col - 1, 0), min(tile.col + 2, len(self.across)))
            if (row, col) != (tile.row, tile.col)
        ]


def lay_tiles(image: Image, multiple: int, tile: int, overlap: int) -> Grid:
    above, left = _odd_pixel_goes_first(image)
    return Grid(spans(image.rows, multiple, tile, overlap, above), spans(image.cols, multiple, tile, overlap, left))


def spans(size: int, multiple: int, tile: int, overlap: int, odd_first: bool = False) -> list[Span]:
    """Tiles of at most `tile` pixels where the overlap leaves room, sharing at least `overlap`."""
    canvas = math.ceil(size / multiple) * multiple
    origin = -((canvas - size + odd_first) // 2)
    shared = overlap + (canvas - overlap) % _PERIOD
    periods = (canvas - shared) // _PERIOD
    if canvas <= tile or periods < 2:
        return [Span(origin, origin + canvas, -math.inf, math.inf)]
    count = math.ceil(periods / max((tile - shared) // _PERIOD, 1))
    if count % 2 == 0 and periods % 2:
        count += 1  # no even number of tiles could be symmetric
    half = [round(index * periods / count) for index in range(count // 2 + 1)]
    steps = sorted({*half, *(periods - step for step in half)})
    starts = [origin + step * _PERIOD for step in steps]
    seams = [-math.inf, *(start + shared / 2 for start in starts[1:-1]), math.inf]
    return [
        Span(start, following + shared, *core)
        for (start, following), core in zip(pairwise(starts), pairwise(seams), strict=True)
    ]


def _odd_pixel_goes_first(image: Image) -> tuple[bool, bool]:
    """Whether an odd pixel of padding goes above, and to the left.

    A fixed side would shift a turned image by one pixel. So the pixels choose the side, by a rule
    that gives the opposite answer for the mirrored image.
    """
    if image.rows % 2 == 0 and image.cols % 2 == 0:
        return False, False
    top, left = (max(size - _PROFILE_SIZE, 0) // 2 for size in (image.rows, image.cols))
    centre = Window(top, left, image.rows - 2 * top, image.cols - 2 * left)
    pixels = image.read(centre, [0.0] * len(image.choice.data)).pixels
    bits = pixels.view(np.uint32)  # integer sums do not depend on their order
    down, across = (bits.sum(axes, dtype=np.uint64).tolist() for axes in ((0, 2), (0, 1)))
    return down < down[::-1], across < across[::-1]
