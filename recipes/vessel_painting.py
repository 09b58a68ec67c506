"""Paints vessels, piers and lookalikes into Sentinel-2 pixels. Each is a patch around its box's centre."""

from typing import NamedTuple

import numpy as np
import PIL.Image

from fressdet.geometry.boxes import Floats

GREEN, RED, NIR, SWIR = range(4)
ABOVE_WATER = 400  # by which land is brighter in the infrared
RIM = 1.2  # pixels by which a label is larger than its hull, on each side
REACH = 40  # pixels around a box's centre that painting may touch
ACROSS, DOWN = np.meshgrid(*2 * [np.arange(-REACH, REACH) + 0.5])
SMALLEST_LABEL = (7, 5)
WHITE_SHARE, DUSTY_SHARE = 0.1, 0.4
FAINTEST = 250  # above the water; a fainter copy would teach that any ripple is a vessel
WHITE = np.array([1, 1, 0.95, 0.55])[:, None, None]
FOAM = np.array([1, 0.85, 0.6, 0.2])[:, None, None]


def around(planes: np.ndarray, box: Floats) -> np.ndarray:
    x, y = box[:2].astype(int)
    return planes[..., y - REACH : y + REACH, x - REACH : x + REACH]


def in_frame(angle: float) -> tuple[Floats, Floats]:
    """Each pixel's distance from the middle, along this angle and across it."""
    return ACROSS * np.cos(angle) + DOWN * np.sin(angle), DOWN * np.cos(angle) - ACROSS * np.sin(angle)


def cover(length: float, width: float, angle: float, aside: float = 0) -> Floats:
    """How much of each pixel a rectangle covers, with an edge as soft as the sensor's."""
    along, across = in_frame(angle)
    return ((length / 2 - abs(along)) / 3 + 0.5).clip(0, 1) * ((width / 2 - abs(across - aside)) / 2 + 0.5).clip(0, 1)


def turned(pixels: Floats, box: Floats, length: float, width: float, angle: float) -> Floats:
    """The vessel in `box`, centred, stretched to this size and turned to this angle."""

    def rotation(angle: float) -> Floats:
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    matrix = rotation(box[4]) @ np.diag(box[2:4] / (length, width)) @ rotation(-angle)
    left, top = corner = (box[:2] - REACH).clip(0).astype(int)
    part = pixels[:, top : top + 2 * REACH, left : left + 2 * REACH].astype(np.float32)
    affine = np.column_stack([matrix, box[:2] - corner - matrix @ (REACH, REACH)]).ravel().tolist()
    how = ((2 * REACH, 2 * REACH), PIL.Image.Transform.AFFINE, affine, PIL.Image.Resampling.BICUBIC)
    return np.array([PIL.Image.fromarray(plane).transform(*how) for plane in part])


class Original(NamedTuple):
    """A real vessel, of which copies are made."""

    pixels: Floats  # its port's
    water: Floats
    box: Floats

    def another_size(self, random: np.random.Generator) -> tuple[float, float]:
        """Only the hull changes, since every label has the same rim."""
        stretch = random.uniform((0.75, 0.85), (1.4, 1.2))
        length, width = np.maximum((self.box[2:4] - 2 * RIM) * stretch + 2 * RIM, SMALLEST_LABEL)
        return min(length, 1.8 * REACH), min(width, length)

    def paste(self, pixels: Floats, water: Floats, box: Floats, random: np.random.Generator) -> None:
        length, width, angle = box[2:]
        above_water = turned(self.pixels, self.box, length, width, angle + np.pi * random.integers(2)) - self.water
        hull, nearby = cover(length - 2 * RIM, width - 2 * RIM, angle), around(pixels, box)
        land = nearby[:, nearby[SWIR] > water[SWIR] + ABOVE_WATER] - water[:, 0]
        nearby += hull * (repainted(above_water.clip(0), hull, land, random) + water - nearby)


def repainted(above_water: Floats, hull: Floats, land: Floats, random: np.random.Generator) -> Floats:
    if random.random() < WHITE_SHARE:  # as ferries are, of which the ports hold almost none
        shape = (above_water.mean(0) / (above_water.mean(0) * hull).max()).clip(0, 1) ** 0.7
        return WHITE * shape * random.uniform(3000, 7500)
    painted = above_water * 2 ** (random.triangular(-1.5, 0.2, 0.8) + random.uniform(-0.25, 0.25, WHITE.shape))
    if land.size and random.random() < DUSTY_SHARE:  # many have the colour of their quay, and only their shape tells
        own, quays = (painted * hull).sum((1, 2)) / hull.sum(), np.median(land, axis=1) * random.uniform(0.5, 1.1)
        painted = painted * (quays / own.clip(100)).clip(0.4, 2.5)[:, None, None]
    contrast = np.average(painted[NIR], weights=hull)
    return painted + WHITE * max(FAINTEST - contrast, 0)


def paint_wake(pixels: Floats, box: Floats, random: np.random.Generator) -> None:
    """Foam that widens and fades behind the stern."""
    length, width, angle = box[2:]
    along, across = in_frame(angle)
    behind = (along - length / 2 + 2 * RIM).clip(0)
    spread = width / 6 + behind * random.uniform(0.02, 0.12)
    foam = (behind > 0) * np.exp(-behind / random.uniform(4, 14) - (across / spread) ** 2 / 2)
    around(pixels, box)[:] += FOAM * foam * 150 * 25 ** random.random() * random.uniform(0.6, 1.4, foam.shape)


def paint_cranes(pixels: Floats, box: Floats, random: np.random.Generator) -> None:
    """Booms that reach over the hull from the quay."""
    length, width, angle = box[2:]
    paint = WHITE * random.uniform(2000, 5000) * random.uniform(0.6, 1, WHITE.shape)
    along, across = in_frame(angle)
    places = random.uniform(-0.4, 0.4, (random.integers(2, 7), 1, 1)) * length
    booms = (1.3 - abs(along - places)).clip(0, 1).max(0) * (abs(across - 2) < width / 2 + 1)
    around(pixels, box)[:] += booms * random.uniform(0.4, 0.9) * (paint - around(pixels, box))


def lumps(random: np.random.Generator) -> Floats:
    """Smooth noise with a deviation of about 1."""
    coarse = random.normal(size=2 * [random.integers(14, 30)]).astype(np.float32)
    return np.array(PIL.Image.fromarray(coarse).resize(ACROSS.shape, PIL.Image.Resampling.BICUBIC))


def ragged(box: Floats, roughness: float, random: np.random.Generator) -> Floats:
    """How much of each pixel an uneven oval in this box covers."""
    along, across = in_frame(box[4])
    inside = 1 - np.hypot(2 * along / box[2], 2 * across / box[3])
    return (2 * (inside + roughness * lumps(random) / 2)).clip(0, 1) * (4 * inside + 1).clip(0, 1)


def paint_surf(pixels: Floats, box: Floats, random: np.random.Generator) -> None:
    around(pixels, box)[:] += FOAM * ragged(box, 0.9, random) * random.uniform(1000, 6000) * 1.3 ** lumps(random)


def paint_pier(pixels: Floats, box: Floats, land: Floats, random: np.random.Generator) -> None:
    """Built-up `land` with an apron of concrete along its edge."""
    along, across = in_frame(box[4])
    inland = np.minimum(box[2] / 2 - abs(along), box[3] / 2 - abs(across))
    concrete = np.median(land[:, inland > 0], axis=1)[:, None, None] * random.uniform(0.7, 1.5)
    land = land + (random.uniform(0, 5) - inland).clip(0, 1) * random.uniform(0.4, 0.9) * (concrete - land)
    around(pixels, box)[:] += (inland / random.uniform(1.3, 2.4) + 0.5).clip(0, 1) * (land - around(pixels, box))


def paint_buoy(pixels: Floats, box: Floats, random: np.random.Generator) -> None:
    along, across = in_frame(box[4])
    spot = np.exp(-((along / random.uniform(0.9, 1.6)) ** 2) - (across / random.uniform(0.9, 1.2)) ** 2)
    paint = WHITE * 200 * 2 ** (random.uniform(0, 2) + random.uniform(-0.5, 0.5, WHITE.shape))
    around(pixels, box)[:] += spot * paint


def paint_islet(pixels: Floats, box: Floats, land: Floats, random: np.random.Generator) -> None:
    around(pixels, box)[:] += ragged(box, 0.3, random) * (land - around(pixels, box))
