"""Everything about a model except its weights. Checkpoints and exported files store it as JSON."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from fressdet.errors import ModelError, first_line
from fressdet.model.architecture import Architecture
from fressdet.model.look import Look

METADATA_KEY = "fressdet"
DEFAULT_IOU = 0.3

_ID_DIGITS = 12
_MODEL_SUFFIX = re.compile(r"\.(safetensors|pth?|onnx|(engine|plan)(\.json)?)$", re.IGNORECASE)


@dataclass(frozen=True)
class Band:
    """One input band, in raw units. The network sees (value - mean) / deviation."""

    name: str
    mean: float
    deviation: float
    low: float
    high: float
    fill: float  # stands in for padding and nodata
    wavelength: float | None = None  # in nanometres, at its centre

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
    pixel_sizes: tuple[float, float] | None = None  # metres; an image that states another is resampled into this range
    lengths: dict[str, tuple[float, float]] = field(default_factory=dict)  # metres that a class's objects lie between
    alike: tuple[tuple[str, ...], ...] = ()  # groups of classes of which one object gets only one box
    axes: str | None = None  # how the training cubes were ordered, and so is a cube whose file does not say
    look: Look | None = None  # of the training images, by which a foreign one is noticed
    defaults: dict[str, Any] = field(default_factory=dict)  # options of detection, as `Options.given` has them
    terms: str = ""  # of use, where the training data sets any
    parent: dict[str, str] | None = None  # the `identity` of the model that training started from
    date: str = ""  # of training, as 2026-12-31
    dataset: str = ""  # the name of the dataset file
    id: str = field(default="", compare=False)  # from the weights, so a checkpoint and its exports share it
    name: str = field(default="", compare=False)  # from the file's name as it is loaded; it is not stored

    @property
    def identity(self) -> dict[str, str]:
        """How every answer and report names the model."""
        return {"name": self.name, "id": self.id}

    @property
    def fill(self) -> list[float]:
        return [band.fill for band in self.bands]

    @property
    def length_limits(self) -> list[tuple[float, float]]:
        """The least and the most metres of an object of each class."""
        return [self.lengths.get(name, (0, math.inf)) for name in self.classes]

    @property
    def value_range(self) -> tuple[float, float]:
        return min(band.low for band in self.bands), max(band.high for band in self.bands)


def write_header(spec: ModelSpec, version: int, **sections: Any) -> str:
    stored = {key: value for key, value in asdict(spec).items() if key != "name"}
    return json.dumps({"format_version": version, "model": stored, **sections})


def short_id(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:_ID_DIGITS]


def model_name(source: str) -> str:
    """Return what a model is called: its file's name with no suffix, or the name of its run's folder."""
    path = Path(os.path.abspath(source))
    name = _MODEL_SUFFIX.sub("", path.name)
    return path.parent.name if path.name in ("best.safetensors", "last.safetensors") else name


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
        fields["pixel_sizes"] = tuple(fields.get("pixel_sizes") or ()) or None
        fields["lengths"] = {name: tuple(span) for name, span in fields.get("lengths", {}).items()}
        fields["alike"] = tuple(map(tuple, fields.get("alike", ())))
        fields["look"] = Look(**fields["look"]) if fields.get("look") else None
        return ModelSpec(**fields, name=model_name(source)), header
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{source}: its metadata is damaged ({first_line(error)}); copy the file again") from error
