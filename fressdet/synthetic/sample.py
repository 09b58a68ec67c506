"""A synthetic image that suits a given model, where no real one is at hand."""

import numpy as np
from numpy.typing import NDArray

from fressdet.model.spec import ModelSpec
from fressdet.synthetic.ground import BAND_NAMES, paint, smooth_noise
from fressdet.synthetic.scene import TRAINING_SEEDS, make_scene

_PIXELS_AN_OBJECT = 23_500
_SEA = {"B03": 0.045, "B04": 0.025, "B08": 0.015, "B11": 0.01}  # reflectances
_DECK = {"B03": 0.087, "B04": 0.11, "B08": 0.124, "B11": 0.118}  # the median of real vessels


def sample_for(spec: ModelSpec, rows: int, cols: int) -> NDArray[np.uint8] | NDArray[np.float32]:
    """Make an image in the model's bands and range.

    Sentinel-2's bands get vessels at sea, a thermal band gets warm cars, any other single band gets radar at sea, and
    the rest get the demo's scene.
    """
    objects = max(rows * cols // _PIXELS_AN_OBJECT, 3)
    names = [band.name for band in spec.bands]
    if spec.reflectance and all(name in _SEA for name in names):
        return spec.reflectance * _vessels(names, rows, cols, objects)
    if names == ["thermal"]:
        pixels = _warm_cars(rows, cols, objects)
    elif len(names) == 1:
        pixels = _radar(rows, cols, objects)
    else:
        pixels = make_scene(TRAINING_SEEDS, rows, cols, objects).pixels[_nearest_demo_bands(names)]
    low, high = spec.value_range
    return pixels if 0 <= low < 64 and 192 < high <= 255 else (low + pixels * ((high - low) / 255)).astype(np.float32)


def _nearest_demo_bands(names: list[str]) -> list[int]:
    names = [{"nir": "nir1"}.get(name, name) for name in names]
    return [
        BAND_NAMES.index(name) if name in BAND_NAMES else index % len(BAND_NAMES) for index, name in enumerate(names)
    ]


def _scatter(
    random: np.random.Generator, rows: int, cols: int, count: int, lengths: tuple[int, int]
) -> list[NDArray[np.float64]]:
    """Return the x, y, length and angle of each object."""
    return list(random.uniform((16, 16, lengths[0], 0), (cols - 16, rows - 16, lengths[1], np.pi), (count, 4)))


def _radar(rows: int, cols: int, ships: int) -> NDArray[np.uint8]:
    random = np.random.default_rng(0)
    canvas = (20 + 2 * smooth_noise(random, rows, cols, 90))[..., None]
    for x, y, length, angle in _scatter(random, rows, cols, ships, (24, 60)):
        paint(canvas, (x, y, length, length / 4, angle), 260, length / 9)
    speckled = canvas[..., 0] * np.sqrt(random.gamma(2, 0.5, (rows, cols)))
    return np.asarray(speckled.clip(0, 255)[None], np.uint8)


def _vessels(bands: list[str], rows: int, cols: int, vessels: int) -> NDArray[np.float32]:
    random = np.random.default_rng(0)
    sea, deck = (np.array([surface[name] for name in bands], np.float32) for surface in (_SEA, _DECK))
    canvas = (1 + 0.05 * smooth_noise(random, rows, cols, 90))[..., None] * sea
    for x, y, length, angle in _scatter(random, rows, cols, vessels, (18, 36)):
        paint(canvas, (x, y, length, length / 5, angle), deck, length / 12)
    canvas *= 1 + 0.08 * smooth_noise(random, rows, cols, 2)[..., None]
    return np.ascontiguousarray(canvas.transpose(2, 0, 1))


def _warm_cars(rows: int, cols: int, cars: int) -> NDArray[np.uint8]:
    random = np.random.default_rng(0)
    canvas = (100 + 12 * smooth_noise(random, rows, cols, 120))[..., None]
    for x, y, length, angle in _scatter(random, rows, cols, cars, (44, 64)):
        paint(canvas, (x, y, length, 0.44 * length, angle), 150, length / 9)
        # Along the car: the windows, the cold roof between them, and the bonnet over the engine.
        for along, share, level in ((-0.08, 0.6, 185), (-0.1, 0.32, 60), (0.36, 0.2, 230)):
            centre = x + along * length * np.cos(angle), y + along * length * np.sin(angle)
            paint(canvas, (*centre, share * length, 0.35 * length, angle), level, length / 16)
    grainy = canvas[..., 0] + 3 * smooth_noise(random, rows, cols, 2)
    return np.asarray(grainy.clip(0, 255)[None], np.uint8)
