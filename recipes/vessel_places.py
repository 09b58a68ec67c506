"""Finds where a port has room for a vessel or a pier."""

from collections.abc import Callable

import numpy as np
import PIL.Image
import PIL.ImageFilter
import shapely
from numpy.typing import NDArray
from vessel_painting import ABOVE_WATER, ACROSS, NIR, RED, RIM, SWIR, around, cover

from fressdet.geometry.boxes import Floats, to_polygons

TRIES = 60  # to find a place

Place = Callable[[float, float, np.random.Generator], Floats | None]  # proposes a box of a length and a width


def water_of(pixels: Floats) -> NDArray[np.bool_]:
    """Water is the darkest in the short-wave infrared, but haze and glint lift it by another amount in each port."""
    has_data = pixels.any(0)
    darkest = np.percentile(pixels[SWIR][has_data], 8)
    return has_data & (pixels[NIR] < np.median(pixels[NIR][has_data & (pixels[SWIR] <= darkest)]) + ABOVE_WATER)


class Harbour:
    """Proposes random boxes on its water. A proposal that does not fit is None."""

    def __init__(self, pixels: Floats) -> None:
        self._water = water_of(pixels)
        self.level = np.median(pixels[:, self._water], axis=1)[:, None, None]
        bare = ~self._water & pixels.any(0) & (pixels[NIR] < 1.4 * pixels[RED])
        self._quay = bare & (pixels[SWIR] > self.level[SWIR] + ABOVE_WATER)  # unlike surf and muddy water
        beside_quay = np.any([np.roll(bare, step, axis) for step in (-1, 1) for axis in (0, 1)], axis=0)
        self._shore, self._open = np.argwhere(self._water & beside_quay), np.argwhere(self._water)
        soft = PIL.Image.fromarray(255 * self._water.astype(np.uint8)).filter(PIL.ImageFilter.GaussianBlur(5))
        self._seaward = np.arctan2(*np.gradient(np.array(soft, float)))

    def berth(self, length: float, width: float, random: np.random.Generator) -> Floats | None:
        """A box whose hull touches a quay with its whole side, as real ones do."""
        box = self._along_shore(random.choice(self._shore), length, width, gap=-RIM - random.uniform(0.8, 2.2))
        return self._if_moored(box)

    def stern_to(self, length: float, width: float, random: np.random.Generator) -> Floats | None:
        y, x = random.choice(self._shore)
        angle = self._seaward[y, x] + random.normal(0, 0.15)
        box = moved(np.array([x, y, length, width, angle]), length / 2 - RIM + random.uniform(-1, 1), angle)
        return box if self._is_on(self._water, box) else None

    def anchorage(self, length: float, width: float, random: np.random.Generator) -> Floats | None:
        y, x = self._open[random.integers(len(self._open))]
        box = np.array([x, y, length, width, random.uniform(0, 2 * np.pi)])
        return box if self._is_wholly_on(self._water, box) else None

    def offshore(self, length: float, width: float, random: np.random.Generator) -> Floats | None:
        box = self._along_shore(random.choice(self._shore), length, width, gap=random.uniform(-2, 8))
        return box if self._is_on(self._water, box) else None

    def pier(self, length: float, width: float, random: np.random.Generator) -> Floats | None:
        """A box that reaches from the land into the water, mostly at a right angle to the shore."""
        y, x = pixel = random.choice(self._shore)
        if not self._is_on(self._quay, self._along_shore(pixel, 20, 1, gap=-3)):  # an islet, or a boat with no label
            return None
        angle = self._seaward[y, x] + random.normal(0, 0.4)
        box = moved(np.array([x, y, length, width, angle]), length / 2 - 3 - width / 4, angle)
        head = moved(box - (0, 0, length / 2, 0, 0), length / 4, angle)
        return box if around(self._water, box).shape == ACROSS.shape and self._is_on(self._water, head) else None

    def yard(self, length: float, width: float, random: np.random.Generator) -> Floats | None:
        """A box of built-up land behind a quay."""
        box = self._along_shore(random.choice(self._shore), length, width, gap=-width - random.uniform(1, 30))
        return box if self._is_wholly_on(self._quay, box) else None

    def abreast(self, other: Floats, length: float, width: float, random: np.random.Generator) -> Floats | None:
        """A box beside the `other`, with their sterns about level. Beside a berth, that is to seaward."""
        apart = (other[3] + width) / 2 - RIM * random.uniform(-0.5, 1.7)
        box = np.array([*other[:2], length, width, other[4] + random.normal(0, 0.04)])
        box = moved(moved(box, apart, other[4] - np.pi / 2), (length - other[2]) / 2 + random.normal(), other[4])
        return box if self._is_on(self._water, box) else None

    def astern(self, other: Floats, length: float, width: float, random: np.random.Generator) -> Floats | None:
        """A box in line with the `other`, at the same quay."""
        apart = (other[2] + length) / 2 + random.uniform(-RIM, 4)
        box = moved(np.array([*other[:2], length, width, other[4]]), apart * random.choice((-1, 1)), other[4])
        return self._if_moored(moved(box, (width - other[3]) / 2, other[4] - np.pi / 2))

    def _if_moored(self, box: Floats) -> Floats | None:
        is_afloat = self._is_on(self._water, box, 1 - box[3] / 4)
        return box if is_afloat and self._is_on(self._quay, box, box[3] / 2) else None

    def _along_shore(self, pixel: NDArray[np.int64], length: float, width: float, gap: float) -> Floats:
        """A box whose landward side is this far off a pixel of the shore."""
        y, x = pixel
        seaward = self._seaward[y, x]
        return moved(np.array([x, y, length, width, seaward + np.pi / 2]), width / 2 + gap, seaward)

    def _is_wholly_on(self, ground: NDArray[np.bool_], box: Floats) -> bool:
        return all(self._is_on(ground, box, aside) for aside in (-box[3] / 2, 0, box[3] / 2))

    @staticmethod
    def _is_on(ground: NDArray[np.bool_], box: Floats, aside: float = 0) -> bool:
        """Whether a line along the box, this far from its middle, lies on that ground."""
        nearby = around(ground, box)
        return nearby.shape == ACROSS.shape and np.average(nearby, weights=cover(box[2] - 4, 1, box[4], aside)) > 0.92


def moved(box: Floats, distance: float, angle: float) -> Floats:
    """To the nearest pixel."""
    return np.array([*(box[:2] + distance * np.array([np.cos(angle), np.sin(angle)])).round(), *box[2:]])


def hulls(boxes: Floats) -> np.ndarray:
    return to_polygons(boxes - (0, 0, 2 * RIM, 2 * RIM, 0))


class Room:
    """Keeps new boxes off those that are there."""

    def __init__(self, boxes: Floats) -> None:
        self._taken = list(hulls(boxes))

    def take(self, place: Place, length: float, width: float, random: np.random.Generator) -> Floats | None:
        for box in (place(length, width, random) for _ in range(TRIES)):
            if box is not None and not shapely.intersects(hull := hulls(box[None])[0], self._taken).any():
                self._taken.append(hull)
                return box
        return None
