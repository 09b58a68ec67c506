"""Prepares the data of `vessels`: python recipes/make_vessels_data.py PORTS OUT

PORTS holds sen2ships, in `images` and `labels`. OUT gets each port as it is, and partly synthetic copies of it with
more vessels pasted in, since 262 are too few to learn from.
"""

import csv
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import PIL.Image
import PIL.ImageFilter
import rasterio
from numpy.typing import NDArray

from fressdet.data.dataset_file import load_dataset
from fressdet.data.splits import read_split
from fressdet.geometry.boxes import Floats, to_corners

# Model-labelled: a first model's boxes that show a vessel with no label, or what may be one.
UNLABELLED = Path(__file__).with_name("vessels-unlabelled.csv")
COPIES, PASTED = 10, 45  # of each port, and vessels in each copy
TRIES = 60  # to find a place for one
MOORED_SHARE, WHITE_SHARE, UNDER_WAY_SHARE, CRANE_SHARE = 0.7, 0.12, 0.4, 0.35
SHORTEST_UNDER_CRANES = 20  # pixels
RIM = 1.2  # pixels by which a label is larger than its hull, on each side
FAINTEST = 400  # above the water; a fainter copy would teach that any ripple is a vessel
REACH = 40  # pixels around a vessel's centre that pasting may touch
FULL_REFLECTANCE = 10_000
GREEN, RED, NIR, SWIR = range(4)
WHITE = np.array([1, 1, 0.95, 0.55])[:, None, None]
FOAM = np.array([1, 0.85, 0.6, 0.2])[:, None, None]
ACROSS, DOWN = np.meshgrid(*2 * [np.arange(-REACH, REACH) + 0.5])


class Port(NamedTuple):
    name: str
    pixels: Floats
    vessels: Floats
    unclear: Floats
    place: dict[str, object]  # its CRS and transform, from which the model learns its pixel size


def read_ports(folder: Path, scratch: Path) -> list[Port]:
    scratch.mkdir(parents=True, exist_ok=True)
    (listing := scratch / "ports.yaml").write_text(
        f"{{path: '{folder.resolve()}', train: [images/train, images/val], val: images/val, names: [vessel]}}"
    )
    with UNLABELLED.open() as file:
        added = list(csv.reader(file))

    def boxes_of(*port_and_class: str) -> Floats:
        return np.array([row[2:] for row in added if tuple(row[:2]) == port_and_class], float).reshape(-1, 5)

    ports = []
    for sample in read_split(load_dataset(listing), "train").samples:
        name = sample.files[0].stem
        with rasterio.open(sample.files[0]) as raster:
            vessels = np.vstack([sample.truth.boxes, boxes_of(name, "vessel")])
            place = {"crs": raster.crs, "transform": raster.transform}
            ports.append(Port(name, raster.read().astype(float), vessels, boxes_of(name, "unclear"), place))
    return ports


def water_of(pixels: Floats) -> NDArray[np.bool_]:
    """Water is the darkest in the short-wave infrared, but haze and glint lift it by another amount in each port."""
    has_data = pixels.any(0)
    darkest = np.percentile(pixels[SWIR][has_data], 8)
    return has_data & (pixels[NIR] < np.median(pixels[NIR][has_data & (pixels[SWIR] <= darkest)]) + 400)


def around(planes: np.ndarray, x: int, y: int) -> np.ndarray:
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


class Harbour:
    """Where a port has room for a vessel."""

    def __init__(self, port: Port) -> None:
        pixels = port.pixels
        self._water = water_of(pixels)
        self.level = np.median(pixels[:, self._water], axis=1)[:, None, None]
        bare = ~self._water & pixels.any(0) & (pixels[NIR] < 1.4 * pixels[RED])
        self._quay = bare & (pixels[SWIR] > self.level[SWIR] + 400)  # unlike surf and muddy water
        beside_quay = np.any([np.roll(bare, step, axis) for step in (-1, 1) for axis in (0, 1)], axis=0)
        self._shore, self._open = np.argwhere(self._water & beside_quay), np.argwhere(self._water)
        soft = PIL.Image.fromarray(255 * self._water.astype(np.uint8)).filter(PIL.ImageFilter.GaussianBlur(5))
        self._seaward = np.arctan2(*np.gradient(np.array(soft, float)))

    def berth(self, length: float, width: float, random: np.random.Generator) -> tuple[int, int, float] | None:
        """A centre and an angle at which a hull touches a quay with its whole side, as real ones do."""
        y, x = random.choice(self._shore)
        seaward, off = self._seaward[y, x], width / 2 - RIM - random.uniform(0.8, 2.2)
        x, y, angle = round(x + off * np.cos(seaward)), round(y + off * np.sin(seaward)), seaward + np.pi / 2
        fits = self._is_on(self._water, x, y, cover(length - 4, 1, angle, aside=1 - width / 4)) and self._is_on(
            self._quay, x, y, cover(length - 4, 1, angle, aside=width / 2)
        )
        return (x, y, angle) if fits else None

    def anchorage(self, length: float, width: float, random: np.random.Generator) -> tuple[int, int, float] | None:
        (y, x), angle = random.choice(self._open), random.uniform(0, 2 * np.pi)
        return (x, y, angle) if self._is_on(self._water, x, y, cover(length, width, angle)) else None

    @staticmethod
    def _is_on(ground: NDArray[np.bool_], x: int, y: int, shape: Floats) -> bool:
        nearby = around(ground, x, y)
        return nearby.shape == shape.shape and shape.any() and np.average(nearby, weights=shape) > 0.92


def with_more_vessels(
    port: Port, donors: Sequence[Port], harbours: dict[str, Harbour], random: np.random.Generator
) -> Port:
    pixels, harbour = port.pixels.copy(), harbours[port.name]
    fleet = [(donor, box) for donor in donors for box in donor.vessels]
    taken, vessels = np.vstack([port.vessels, port.unclear]), list(port.vessels)
    for is_moored in random.random(PASTED) < MOORED_SHARE:
        donor, box = fleet[random.integers(len(fleet))]
        length = min(box[2] * random.uniform(0.7, 1.25), 1.5 * REACH)
        width = min(box[3] * random.uniform(0.85, 1.1), length)
        places = ((harbour.berth if is_moored else harbour.anchorage)(length, width, random) for _ in range(TRIES))
        for x, y, angle in filter(None, places):
            if (np.hypot(*(taken[:, :2] - (x, y)).T) < (taken[:, 2] + length) / 2).any():
                continue
            heading = angle + np.pi * random.integers(2)
            above_water = turned(donor.pixels, box, length, width, heading) - harbours[donor.name].level
            hull, nearby = cover(length - 2 * RIM, width - 2 * RIM, angle), around(pixels, x, y)
            if not is_moored and random.random() < UNDER_WAY_SHARE:
                nearby += wake(length, width, angle, random)
            nearby += hull * (repainted(above_water, hull, random) + harbour.level - nearby)
            if is_moored and length > SHORTEST_UNDER_CRANES and random.random() < CRANE_SHARE:
                paint = WHITE * random.uniform(2000, 5000) * random.uniform(0.6, 1, WHITE.shape)
                nearby += cranes(length, width, angle, random) * (paint - nearby)
            vessels.append(np.array([x, y, length, width, angle]))
            taken = np.vstack([taken, vessels[-1]])
            break
    return port._replace(pixels=pixels, vessels=np.array(vessels))


def wake(length: float, width: float, angle: float, random: np.random.Generator) -> Floats:
    """Foam that widens and fades behind the stern."""
    along, across = in_frame(angle)
    behind = (along - length / 2 + 2 * RIM).clip(0)
    spread = width / 6 + behind * random.uniform(0.02, 0.12)
    foam = (behind > 0) * np.exp(-behind / random.uniform(4, 14) - (across / spread) ** 2 / 2)
    return FOAM * foam * random.uniform(150, 1500) * random.uniform(0.6, 1.4, foam.shape)


def cranes(length: float, width: float, angle: float, random: np.random.Generator) -> Floats:
    """How much of each pixel lies under booms that reach over the hull from the quay."""
    along, across = in_frame(angle)
    places = random.uniform(-0.4, 0.4, (random.integers(2, 7), 1, 1)) * length
    booms = (1.3 - abs(along - places)).clip(0, 1).max(0) * (abs(across - 2) < width / 2 + 1)
    return booms * random.uniform(0.4, 0.9)


def repainted(above_water: Floats, hull: Floats, random: np.random.Generator) -> Floats:
    if random.random() < WHITE_SHARE:  # as ferries are, of which the ports hold almost none
        shape = (above_water.mean(0) / (above_water.mean(0) * hull).max()).clip(0, 1) ** 0.7
        return WHITE * shape * random.uniform(3000, 7500)
    painted = above_water * 2 ** (random.uniform(-0.5, 0.7) + random.uniform(-0.25, 0.25, (len(above_water), 1, 1)))
    contrast = np.average(painted[NIR], weights=hull)
    return painted + WHITE * max(FAINTEST - contrast, 0)


def store(port: Port, out: Path, name: str) -> None:
    bands, rows, cols = port.pixels.shape
    with rasterio.open(out / f"{name}.tif", "w", "GTiff", cols, rows, bands, dtype="uint16", **port.place) as raster:
        raster.write(port.pixels.clip(0, FULL_REFLECTANCE).round())
    lines = (
        " ".join(f"{value:.2f}" for value in corners.ravel()) + f" {label}\n"
        for label, boxes in (("vessel", port.vessels), ("unclear", port.unclear))
        for corners in to_corners(boxes)
    )
    (out / f"{name}.txt").write_text("".join(lines))


def prepare(folder: Path, out: Path, held_out: Sequence[str] = ()) -> None:
    """Neither the ground nor the vessels of the `held_out` ports are used."""
    ports = [port for port in read_ports(folder, out) if port.name not in held_out]
    random, harbours = np.random.default_rng(0), {port.name: Harbour(port) for port in ports}
    for port in ports:
        store(port, out, port.name)
        for copy in range(COPIES):
            store(with_more_vessels(port, ports, harbours, random), out, f"{port.name}-{copy}")


if __name__ == "__main__":
    prepare(*map(Path, sys.argv[1:]))
