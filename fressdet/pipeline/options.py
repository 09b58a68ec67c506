"""What a caller may choose about one detection. None leaves the choice to the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fressdet.errors import UsageError
from fressdet.pipeline.tiling import DEFAULT_TILE
from fressdet.raster.opening import check_axes, parse_crs

SMALLEST_TILE = 256


@dataclass(frozen=True)
class Options:
    conf: float | None = None
    iou: float | None = None
    bands: Sequence[int | str] | None = None
    classes: Sequence[int | str] | None = None
    tile: int | None = None
    overlap: int | None = None
    rescale: tuple[float, float] | None = None
    resample: bool = False
    axes: str | None = None
    crs: str | None = None

    def __post_init__(self) -> None:
        for name, value in (("conf", self.conf), ("iou", self.iou)):
            if value is not None and not 0 <= value <= 1:
                raise UsageError(f"{name} must be from 0 to 1, not {value}")
        for name, items in (("bands", self.bands), ("classes", self.classes)):
            if isinstance(items, str):
                raise UsageError(f"{name} must be a list, not the string {items!r}")
        if self.tile is not None and self.tile < SMALLEST_TILE:
            raise UsageError(f"tile must be at least {SMALLEST_TILE}, not {self.tile}")
        if self.overlap is not None and not 0 <= self.overlap <= self.tile_size // 2:
            raise UsageError(f"overlap must be from 0 to half the tile ({self.tile_size // 2}), not {self.overlap}")
        if self.rescale is not None and not (
            len(self.rescale) == 2 and -math.inf < self.rescale[0] < self.rescale[1] < math.inf
        ):
            raise UsageError(f"rescale must be a low and a higher value, not {self.rescale}")
        check_axes(self.axes)
        parse_crs(self.crs)

    @property
    def tile_size(self) -> int:
        return self.tile or DEFAULT_TILE

    def fitted(self, largest_side: int | None) -> "Options":
        """With the default tile cut down to what a backend takes."""
        return replace(self, tile=min(largest_side, DEFAULT_TILE)) if largest_side and not self.tile else self


def parse_list(text: str | None) -> tuple[str, ...] | None:
    return tuple(item.strip() for item in text.split(",")) if text else None


def parse_range(text: str | None) -> tuple[float, float] | None:
    try:
        low, high = map(float, text.split(",")) if text else (0, 0)
    except ValueError as error:
        raise UsageError(f"rescale must be LOW,HIGH such as 0,10000, not {text!r}") from error
    return (low, high) if text else None
