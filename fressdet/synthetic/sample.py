"""A synthetic image that suits a given model, where no real one is at hand."""

import numpy as np
from numpy.typing import NDArray

from fressdet.model.spec import ModelSpec
from fressdet.synthetic.ground import BAND_NAMES, paint, smooth_noise
from fressdet.synthetic.scene import TRAINING_SEEDS, make_scene

_PIXELS_AN_OBJECT = 23_500


def sample_for(spec: ModelSpec, rows: int, cols: int) -> NDArray[np.uint8] | NDArray[np.float32]:
    """Make an image in the model's bands and range: radar at sea for one band, and the demo's scene for several."""
    objects = max(rows * cols // _PIXELS_AN_OBJECT, 3)
    if len(spec.bands) == 1:
        pixels = _radar(rows, cols, objects)
    else:
        names = [{"nir": "nir1"}.get(band.name, band.name) for band in spec.bands]
        bands = [
            BAND_NAMES.index(name) if name in BAND_NAMES else index % len(BAND_NAMES)
            for index, name in enumerate(names)
        ]
        pixels = make_scene(TRAINING_SEEDS, rows, cols, objects).pixels[bands]
    low, high = spec.value_range
    return pixels if 0 <= low < 64 and 192 < high <= 255 else (low + pixels * ((high - low) / 255)).astype(np.float32)


def _radar(rows: int, cols: int, ships: int) -> NDArray[np.uint8]:
    random = np.random.default_rng(0)
    canvas = (20 + 2 * smooth_noise(random, rows, cols, 90))[..., None]
    for x, y, length, angle in random.uniform((16, 16, 24, 0), (cols - 16, rows - 16, 60, np.pi), (ships, 4)):
        paint(canvas, (x, y, length, length / 4, angle), 260, length / 9)
    speckled = canvas[..., 0] * np.sqrt(random.gamma(2, 0.5, (rows, cols)))
    return np.asarray(speckled.clip(0, 255)[None], np.uint8)
