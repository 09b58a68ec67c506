"""From a file's stored values to a model's."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fressdet.raster.source import StoredBand

Form = Literal["linear", "decibels", "power"]


@dataclass(frozen=True)
class ValueMap:
    """Each band becomes `linear(value, form) * gain + offset`, held within its limits if there are any."""

    gains: tuple[float, ...]
    offsets: tuple[float, ...]
    form: Form = "linear"
    limits: tuple[tuple[float, float], ...] | None = None

    def apply(self, position: int, values: NDArray[Any]) -> NDArray[np.float64]:
        mapped = linear(values, self.form) * np.float64(self.gains[position]) + self.offsets[position]
        return mapped.clip(*self.limits[position]) if self.limits else mapped


def linear(values: NDArray[Any], form: Form) -> NDArray[Any]:
    """Return radar in decibels or power as amplitude, and other values as they are."""
    if form == "decibels":
        return np.asarray(10 ** (values / np.float32(20)))
    return np.sqrt(values.clip(0), dtype=np.float32) if form == "power" else values


def calibration(band: StoredBand, reflectance: float | None) -> tuple[float, float] | None:
    """Return the gain and offset that bring a band to a model whose full reflectance has this value.

    None leaves the band as it is stored: the model records no reflectance, or the file declares nothing.
    """
    if reflectance is None or band.scaling is None:
        return None
    scale, offset = band.scaling
    # A scale of 1 or more with a large offset cannot give a reflectance from 0 to 1. Such a file declares counts, as
    # Sentinel-2's do with an offset of -1000, so they are not multiplied by the model's full reflectance.
    in_counts = abs(offset) > 1 and scale >= 1
    unit = 1.0 if in_counts else reflectance
    return float(f"{scale * unit:.7g}"), float(f"{offset * unit:.7g}")  # a file may keep 0.0001 in float32
