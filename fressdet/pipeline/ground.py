"""How large an image's pixels are on the ground, and what follows from it: the zoom, and the lengths of boxes."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.detections import Detections
from fressdet.errors import InputError, Notice, Remark
from fressdet.geometry.boxes import Floats
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.options import Options
from fressdet.raster.georeferencing.frame_tags import frame_pixel_size
from fressdet.raster.georeferencing.georeference import east_north
from fressdet.raster.image import Image
from fressdet.raster.sources.source import Source
from fressdet.spelling import Blank, option

_RESOLUTION_TOLERANCE = 2.0
_SHAPE_TOLERANCE = 1.1  # the ratio of a pixel's sides beyond which it counts as oblong
_RANGE_TOLERANCE = 1.05  # a nominal 30 cm is a little more on the ellipsoid, and not worth resampling
_LARGEST_ZOOM = 16.0
_UNASKED_ZOOMS = (1 / 64, 4.0)  # enlarging further shows nothing new, and shrinking further points to a wrong CRS


class PixelSize(NamedTuple):
    """Metres on the ground, at the image's centre."""

    across: float
    down: float
    doubt: float = 1.0  # the factor by which it may be off somewhere in the image
    origin: str = ""  # for a message, where it is not the georeference

    @property
    def mean(self) -> float:
        return math.sqrt(self.across * self.down)

    @property
    def is_oblong(self) -> bool:
        return max(self.across, self.down) > _SHAPE_TOLERANCE * min(self.across, self.down)

    def zoom_to(self, metres: float) -> "Zoom":
        across, down = (self.across, self.down) if self.is_oblong else (self.mean, self.mean)
        return Zoom(across / metres, down / metres)

    def __str__(self) -> str:
        sides = f"{self.across:.3g} by {self.down:.3g}" if self.is_oblong else f"{self.mean:.3g}"
        return f"{sides} m pixels{self.origin}"


class Zoom(NamedTuple):
    across: float = 1.0
    down: float = 1.0

    def is_within(self, least: float, most: float) -> bool:
        return least <= min(self) <= max(self) <= most


def pixel_size(source: Source, options: Options) -> PixelSize | None:
    """Return what the georeference says, or else the user, or else a drone frame's tags."""
    with suppress(InputError):  # a broken georeference still allows boxes in pixels
        if source.georeference and np.linalg.det(steps := source.georeference.pixel_steps(source.rows, source.cols)):
            return PixelSize(*np.linalg.norm(steps, axis=1).tolist())
    if options.pixel_size:
        return PixelSize(options.pixel_size, options.pixel_size)
    if tagged := frame_pixel_size(source):
        return PixelSize(tagged.metres, tagged.metres, tagged.doubt, ", by its tags")
    return None


def choose_zoom(spec: ModelSpec, source: Source, options: Options) -> tuple[Zoom, list[str]]:
    """Return how to resize an image before the model's own zoom, and what to tell the user.

    Raises:
        InputError: An option needs the size of its pixels, which is unknown or too far from the model's.
    """
    size, notes = pixel_size(source, options), list[str]()
    needing = [name for name in ("resample", "min_length", "max_length") if getattr(options, name)]
    if size is None and needing:
        raise InputError(
            f"{source.name}: its ground resolution is unknown; state it with {option('pixel_size', Blank('METRES'))}, "
            f"or leave out {option(needing[0], True if needing[0] == 'resample' else None)}"
        )
    if size and options.pixel_size and abs(math.log(size.mean / options.pixel_size)) > math.log(_SHAPE_TOLERANCE):
        unused = f"{source.name}: its georeference gives it {size}, so {option('pixel_size')} was not used"
        notes.append(Notice("option_unused", unused))
    if options.scale or size is None:
        return Zoom(options.scale or 1.0, options.scale or 1.0), notes
    if spec.pixel_sizes:
        zoom, said = _into_range(spec.pixel_sizes, source.name, size)
    elif options.resample:
        zoom, said = _to_resolution(spec.resolution, source.name, size)
    else:
        zoom, said = Zoom(), _mismatches(spec.resolution, source.name, size)
    return zoom, notes + said


def _into_range(known: tuple[float, float], name: str, size: PixelSize) -> tuple[Zoom, list[str]]:
    finest, coarsest = known
    if finest / _RANGE_TOLERANCE <= size.mean <= coarsest * _RANGE_TOLERANCE and not size.is_oblong:
        return Zoom(), []
    metres = min(max(size.mean, finest), coarsest)
    zoom = size.zoom_to(metres)
    both = f"{name}: has {size}, and the model knows {finest:.3g} to {coarsest:.3g} m"
    if not zoom.is_within(*_UNASKED_ZOOMS):
        remedy = "check its CRS, or use other imagery or another model"
        return Zoom(), [Notice("pixel_size", f"{both}, which is too far to resample; {remedy}")]
    return zoom, [
        Remark("resampled", f"{both}, so it was resampled to {metres:.3g} m; {option('scale', 1)} forbids it")
    ]


def _to_resolution(trained: float | None, name: str, size: PixelSize) -> tuple[Zoom, list[str]]:
    if not (trained or size.is_oblong):
        unused = f"{name}: was not resampled, since the model's ground resolution is unknown"
        return Zoom(), [Notice("option_unused", unused)]
    zoom = size.zoom_to(trained or min(size.across, size.down))
    if not zoom.is_within(1 / _LARGEST_ZOOM, _LARGEST_ZOOM):
        both = f"{name}: has {size}" + (f", and the model was trained on {trained:.3g} m" if trained else "")
        raise InputError(f"{both}, too far apart for {option('resample', True)}; use other imagery or another model")
    return zoom, []


def _mismatches(trained: float | None, name: str, size: PixelSize) -> list[str]:
    flag, notes = option("resample", True), list[str]()
    if trained and not 1 / _RESOLUTION_TOLERANCE < size.mean / trained < _RESOLUTION_TOLERANCE:
        can_match = 1 / _LARGEST_ZOOM <= size.mean / trained <= _LARGEST_ZOOM
        both = f"{name}: has {size.mean:.3g} m pixels{size.origin}, and the model was trained on {trained:.3g} m"
        remedy = f"match them with {flag}" if can_match else "check its CRS, or use another model"
        notes.append(Notice("pixel_size", f"{both}; {remedy}"))
    if size.is_oblong:
        cause = f"its pixels are {size.across:.3g} by {size.down:.3g} m on the ground, which distorts every object"
        notes.append(Notice("oblong_pixels", f"{name}: {cause}; make them square with {flag}"))
    return notes


def plausible_lengths(spec: ModelSpec, image: Image, options: Options) -> Floats | None:
    """Return each class's least and most length in the image's zoomed pixels, or None if anything goes."""
    size = pixel_size(image.source, options) if spec.lengths else None
    if size is None:
        return None
    sides = np.diag(image.to_stored) * (size.across, size.down)
    return np.asarray(np.array(spec.length_limits) / (sides.max() * size.doubt, sides.min() / size.doubt))


def has_wanted_length(found: Detections, source: Source, options: Options) -> NDArray[np.bool_]:
    """Return which boxes, in the file's pixels, lie between the options' least and most length on the ground."""
    size = pixel_size(source, options) if len(found) and (options.min_length or options.max_length) else None
    if size is None:
        return np.ones(len(found), bool)
    metres = found.boxes[:, 2] * size.mean
    if source.georeference and source.resolution():
        corners = source.georeference.to_lonlat(found.corners)
        metres = np.linalg.norm(east_north(corners[:, :2], corners[:, 1:3]), axis=2).max(1).round(3)
    return np.asarray((metres >= (options.min_length or 0)) & (metres <= (options.max_length or math.inf)))
