"""Everything about a model except its weights. Checkpoints and exported files store it as JSON."""

import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

from fressdet.errors import ModelError, first_line
from fressdet.model.architecture import Architecture

METADATA_KEY = "fressdet"
DEFAULT_IOU = 0.3


@dataclass(frozen=True)
class Band:
    """One input band, in raw units. The network sees (value - mean) / deviation."""

    name: str
    mean: float
    deviation: float
    low: float
    high: float
    fill: float  # stands in for padding and nodata

    def __post_init__(self) -> None:
        numbers = (self.mean, self.deviation, self.low, self.high, self.fill)
        if not all(map(math.isfinite, numbers)) or self.deviation <= 0:
            raise ValueError(f"band {self.name!r} has unusable statistics")


@dataclass(frozen=True)
class ModelSpec:
    architecture: Architecture
    bands: tuple[Band, ...]
    classes: tuple[str, ...]
    confidence: float = 0.25
    iou: float = DEFAULT_IOU  # above which suppression takes two boxes for one object
    resolution: float | None = None  # metres a pixel in training, where the imagery said
    zoom: float = 1.0  # imagery is enlarged this many times before the network sees it
    object_length: float = 128.0  # pixels, after zoom, that nearly all training objects stay under
    description: str = ""
    validation: dict[str, float] = field(default_factory=dict)
    reflectance: float | None = None  # the value that means full reflectance; a file's scale and offset then apply
    holdout_seed: int | None = None  # the seed that chose the held-out ground, so that evaluation takes the same

    @property
    def fill(self) -> list[float]:
        return [band.fill for band in self.bands]

    @property
    def value_range(self) -> tuple[float, float]:
        return min(band.low for band in self.bands), max(band.high for band in self.bands)


def write_header(spec: ModelSpec, version: int, **sections: Any) -> str:
    return json.dumps({"format_version": version, "model": asdict(spec), **sections})


def read_header(text: str | None, newest: int, source: str) -> tuple[ModelSpec, dict[str, Any]]:
    """Return the spec and the whole header. `newest` is the newest format version that the caller reads."""
    if text is None:
        raise ModelError(f"{source}: has no FressDet metadata; use a file from fressdet train or fressdet-export")
    try:
        header = json.loads(text)
        if header["format_version"] > newest:
            raise ModelError(
                f"{source}: has format version {header['format_version']}, "
                f"and this release reads up to {newest}; upgrade FressDet"
            )
        fields = dict(header["model"])
        fields["architecture"] = Architecture(**fields["architecture"])
        fields["bands"] = tuple(Band(**band) for band in fields["bands"])
        fields["classes"] = tuple(fields["classes"])
        return ModelSpec(**fields), header
    except (KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{source}: its metadata is damaged ({first_line(error)}); copy the file again") from error
