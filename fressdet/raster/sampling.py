"""A sample of an image's values that does not depend on how the image is tiled or cut into files."""

import math
from contextlib import suppress
from itertools import islice, product

import numpy as np
from numpy.typing import NDArray

from fressdet.errors import InputError
from fressdet.raster.image import Image
from fressdet.raster.window import Window

_CELL = 512
_ENOUGH_CELLS = 32
_MOST_ROUNDS = 16  # of that many cells, in an image that is nearly all nodata
_PIXELS_A_CELL = 1 << 16


def sample_values(image: Image) -> NDArray[np.float32]:
    """Return pixels with data from cells spread over the image, shaped (bands, pixels). There may be none."""
    cells = sorted(
        {
            cell
            for top, left, bottom, right in image.footprints().tolist()
            for cell in product(range(top // _CELL, -(-bottom // _CELL)), range(left // _CELL, -(-right // _CELL)))
        }
    )
    shuffled = (cells[index] for index in np.random.default_rng(0).permutation(len(cells)))
    windows = (Window(row * _CELL, col * _CELL, _CELL, _CELL).within(image.rows, image.cols) for row, col in shuffled)
    stored = (window for window in windows if not image.is_hole(window))
    count, step = len(image.choice.data), 1 if len(cells) <= 4 else _CELL // math.isqrt(_PIXELS_A_CELL)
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
