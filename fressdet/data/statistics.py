"""What a model must know of its training imagery."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fressdet.data.sample import Sample
from fressdet.errors import InputError
from fressdet.model.spec import Band
from fressdet.raster.image import Image
from fressdet.raster.window import Window

_WINDOWS = 256
_WINDOWS_AN_IMAGE = 16
_WINDOW_SIZE = 512
_PIXELS_A_WINDOW = 4096


def band_statistics(
    samples: Sequence[Sample], given_names: Sequence[str] | None = None, reflectance: float | None = None
) -> tuple[Band, ...]:
    """Measure windows spread over the images, leaving out nodata and held-out ground."""
    random = np.random.default_rng(0)
    pieces, extremes = [], []
    for index in np.linspace(0, len(samples) - 1, min(_WINDOWS, _WINDOWS_AN_IMAGE * len(samples))).round().astype(int):
        with samples[index].open(reflectance=reflectance) as image:
            values = _some_values(samples[index], image, random)
            names = [image.source.bands[band].name for band in image.choice.data]
        if values.size:
            pieces.append(values[:, random.integers(values.shape[1], size=_PIXELS_A_WINDOW)])
            extremes += [values.min(1), values.max(1)]
    if not pieces:
        raise InputError(f"{samples[0].files[0].parent}: the images hold only nodata; check their nodata value")
    pixels = np.concatenate(pieces, axis=1).astype(np.float64)
    if len(names) == 1 and names[0] in ("red", "gray"):  # one channel of a grey picture
        names = ["grey"]
    if given_names and len(given_names) != len(names):
        raise InputError(
            f"{samples[0].files[0]}: has {len(names)} bands, and band_names lists {len(given_names)}; name each"
        )
    columns = zip(
        given_names or names, pixels.mean(1), pixels.std(1), np.min(extremes, 0), np.max(extremes, 0), strict=True
    )
    return tuple(
        Band(
            name if name not in ("", "gray", "alpha") else f"band {number}",
            float(mean),
            float(deviation) or 1.0,
            float(low),
            float(high),
            float(mean),
        )
        for number, (name, mean, deviation, low, high) in enumerate(columns, 1)
    )


def _some_values(sample: Sample, image: Image, random: np.random.Generator) -> NDArray[np.float32]:
    """One window's pixels, shaped (bands, pixels). Where a raster is mostly void, its objects show where it is not."""
    size = np.minimum((image.rows, image.cols), _WINDOW_SIZE)
    room: NDArray[np.int64] = np.subtract((image.rows, image.cols), size)

    def values_at(origin: NDArray[Any]) -> NDArray[np.float32]:
        pixels = sample.visible_pixels(image, Window(*origin.clip(0, room).astype(int).tolist(), *size.tolist()))
        return pixels[:, np.isfinite(pixels).all(0)]

    anywhere = random.integers(room + 1) if sample.area is None else sample.random_point(random)[::-1] - size / 2
    values = values_at(anywhere)
    is_blank = not (values.size and np.ptp(values, axis=1).any())  # as in a collar that is not declared nodata
    # So few windows could miss the objects of a large raster, and with them the ends of its range.
    is_large = sample.ground.area > _WINDOWS_AN_IMAGE * _WINDOW_SIZE**2
    if not (len(sample.truth) and (is_blank or (is_large and random.random() < 0.5))):
        return values
    x, y = sample.truth.boxes[random.integers(len(sample.truth)), :2]
    return values_at((y, x) - size / 2)


def ground_resolution(samples: Sequence[Sample]) -> float | None:
    """The median, in metres a pixel, of the images that have one."""
    known = []
    for sample in samples[:: max(len(samples) // 32, 1)]:
        with sample.open() as image:
            if resolution := image.source.resolution():
                known.append(resolution)
    return round(float(np.median(known)), 6) if known else None


def object_length(samples: Sequence[Sample]) -> float:
    """The length in pixels that 99% of the objects stay under."""
    return float(np.percentile(np.concatenate([sample.truth.boxes[:, 2] for sample in samples]), 99))
