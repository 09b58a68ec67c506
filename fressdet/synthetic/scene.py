"""Vehicles at all angles on the synthetic ground."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.transform import from_origin

from fressdet.detections import Detections
from fressdet.geometry.boxes import canonical
from fressdet.synthetic.ground import BAND_NAMES, Canvas, draw_ground, paint

# A decoy is drawn exactly as a car is. Only its paint beyond the red band differs.
CLASSES = ("car", "decoy", "truck", "bus")
TRAINING_SEEDS = 100_000  # the bundled model saw no seed from here up

_SIZES = {"car": (30, 13), "decoy": (30, 13), "truck": (52, 17), "bus": (72, 18)}
_VISIBLE_BANDS = 5
_GLASS = 34
_RESOLUTION = 0.15
_CRS, _ORIGIN = "EPSG:32633", (500_000, 5_300_000)


class Scene(NamedTuple):
    pixels: NDArray[np.uint8]  # (bands, rows, cols)
    truth: Detections


def make_scene(seed: int, rows: int = 928, cols: int = 1216, vehicles: int = 48) -> Scene:
    """Make a scene and its true boxes. It has fewer vehicles than asked only when there is no room."""
    random = np.random.default_rng(seed)
    bearing = random.uniform(0, 2 * np.pi)
    sun = 2.0 * np.array([np.cos(bearing), np.sin(bearing)])
    canvas, standing = draw_ground(random, rows, cols, sun)
    taken = np.reshape(standing, (-1, 3))
    boxes: list[tuple[float, ...]] = []
    class_ids = []
    for _ in range(30 * vehicles):
        if len(boxes) == vehicles:
            break
        class_id = int(random.integers(len(CLASSES)))
        length, width = np.array(_SIZES[CLASSES[class_id]]) * random.uniform(0.88, 1.12, 2)
        radius = np.hypot(length, width) / 2
        x, y = radius + random.random(2) * (np.array([cols, rows]) - 2 * radius)
        if min(rows, cols) > 2 * radius and (np.hypot(*(taken[:, :2] - (x, y)).T) > taken[:, 2] + radius).all():
            boxes.append((x, y, length, width, random.uniform(-np.pi, np.pi)))
            class_ids.append(class_id)
            taken = np.vstack([taken, (x, y, radius)])
            _draw_vehicle(canvas, CLASSES[class_id], boxes[-1], sun, random)
    canvas *= random.uniform(0.85, 1.1)
    canvas += 2.5 * random.standard_normal(canvas.shape, np.float32)
    pixels = np.ascontiguousarray(canvas.round().clip(0, 255).astype(np.uint8).transpose(2, 0, 1))
    return Scene(pixels, Detections(canonical(boxes), np.ones(len(boxes)), np.array(class_ids, np.int64), CLASSES))


def vehicle_paint(kind: str, random: np.random.Generator) -> NDArray[np.float64]:
    visible = np.interp(range(_VISIBLE_BANDS), (1, 2, 4), random.uniform(30, 235, 3))
    infrared = random.uniform(175, 235) if kind == "decoy" else random.uniform(45, 115)
    return np.array([*visible, (visible[-1] + infrared) / 2, infrared, infrared * 0.97])


def _draw_vehicle(
    canvas: Canvas, kind: str, box: tuple[float, ...], sun: NDArray[np.float64], random: np.random.Generator
) -> None:
    x, y, length, width, angle = box
    body = vehicle_paint(kind, random)

    def part(
        forward: float, long: float, wide: float, spectrum: NDArray[np.float64] | float, rounding: float = 1.0
    ) -> None:
        centre = x + forward * length * np.cos(angle), y + forward * length * np.sin(angle)
        paint(canvas, (*centre, long * length, wide * width, angle), spectrum, rounding)

    paint(canvas, (x + sun[0], y + sun[1], length, width, angle), None, 3)
    part(0, 1, 1, body, 3)
    if kind == "truck":
        part(-0.13, 0.74, 1, random.uniform(130, 235))
        part(0.26, 0.04, 1, _GLASS)
        part(0.41, 0.06, 0.8, _GLASS)
    elif kind == "bus":
        part(0.46, 0.04, 0.85, _GLASS)
        for forward in (-0.3, 0, 0.25):
            part(forward, 0.1, 0.5, body * 0.4 + 135)
    else:
        part(-0.05, 0.6, 0.8, _GLASS, 2)
        part(-0.08, 0.32, 0.76, body * 1.06)


def as_geotiff(pixels: NDArray[Any], names: Sequence[str] = BAND_NAMES, resolution: float = _RESOLUTION) -> bytes:
    """Return the pixels as a GeoTIFF, georeferenced at an arbitrary place."""
    count, rows, cols = pixels.shape
    place = {"crs": _CRS, "transform": from_origin(*_ORIGIN, resolution, resolution)}
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            count=count,
            height=rows,
            width=cols,
            dtype=pixels.dtype,
            photometric="MINISBLACK",
            interleave="band",
            **place,
        ) as dataset:
            dataset.write(pixels)
            dataset.descriptions = tuple(names)
            dataset.update_tags(TIFFTAG_IMAGEDESCRIPTION="Synthetic scene made by FressDet")
        return bytes(memory.read())
