"""A sample of an image's values that does not depend on how the image is tiled or cut into files."""

import math
from contextlib import suppress
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from fressdet.errors import InputError
from fressdet.raster.image import Image
from fressdet.raster.window import cells_over

_CELL = 512
_ENOUGH_CELLS = 32
_MOST_ROUNDS = 16  # of that many cells, in an image that is nearly all nodata


def sample_values(image: Image) -> NDArray[np.float32]:
    """Return pixels with data from cells spread over the image, shaped (bands, pixels). There may be none."""
    cells = cells_over(image.footprints(), _CELL)
    windows = (
        cells[index].within(image.rows, image.cols) for index in np.random.default_rng(0).permutation(len(cells))
    )
    stored = (window for window in windows if not image.is_hole(window))
    count, step = len(image.choice.data), 1 if len(cells) <= 4 else 2
    pieces = [np.empty((count, 0), np.float32)]
    for _ in range(_MOST_ROUNDS):
        batch = sorted(islice(stored, _ENOUGH_CELLS))  # a PNG or a JPEG decodes only downward
        for window in batch:
            with suppress(InputError):  # a tile that needs this part will report it
                pixels = image.read(window, [math.nan] * count).pixels[:, ::step, ::step]
                if (known := pixels[:, np.isfinite(pixels).all(0)]).size:
                    pieces.append(known)
        if len(pieces) > _ENOUGH_CELLS // 2 or not batch:
            break
    return np.concatenate(pieces, axis=1)
