"""Puts boxes in a file of any format: whole or not at all, and without loss of what lay there."""

import io
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rasterio.crs import CRS

from fressdet.detections import Detections
from fressdet.errors import InputError, UsageError
from fressdet.outputs.features import feature_batches
from fressdet.outputs.formats import LAYER_FORMATS
from fressdet.outputs.formats.csv import shield_from_prj
from fressdet.outputs.label_text import LABEL_FORMATS, label_lines
from fressdet.outputs.layer import Layer, Style
from fressdet.raster.georeferencing.crs import WGS84, is_on_earth
from fressdet.raster.georeferencing.georeference import Georeference
from fressdet.raster.georeferencing.map_layer import OUR_LAYER
from fressdet.record import Record
from fressdet.spelling import option
from fressdet.storage.files import cannot_write, staging
from fressdet.storage.ownership import sealed
from fressdet.storage.publishing import publish

SUFFIXES = {name: form.suffixes for name, form in LAYER_FORMATS.items()} | dict.fromkeys(LABEL_FORMATS, (".txt",))
MEDIA_TYPES = {name: LAYER_FORMATS[name].media_type if name in LAYER_FORMATS else "text/plain" for name in SUFFIXES}

_ALIASES = {alias: name for name, form in LAYER_FORMATS.items() for alias in form.aliases} | {"yolo": "yolo-obb"}


@dataclass(frozen=True)
class Boxes:
    """The boxes for one file, of one image or of many.

    Attributes:
        batches: Yields them anew at each call. Each batch has its own image's georeference.
        place: The first image's, which gives the layer its CRS. None writes pixels.
        origin: What a message calls them.
        shape: The image's rows and columns, which YOLO's lines need.
        members: Further keys for a GeoJSON collection.
        name: The layer's, in a format that has several.
    """

    batches: Callable[[], Iterable[Detections]]
    place: Georeference | None
    origin: str = "the image"
    shape: tuple[int, int] | None = None
    members: Mapping[str, Any] = field(default_factory=dict)
    style: Style | None = None
    name: str = OUR_LAYER
    record: Record | None = None

    @classmethod
    def of(cls, found: Detections, pixel_coords: bool = False, **members: Any) -> "Boxes":
        place = None if pixel_coords else found.georeference
        members = {"warnings": found.warnings} | members
        return cls(lambda: [found], place, shape=found._shape, members=members, record=found._record)

    def layer(self, form: str) -> Layer:
        crs = crs_for(form, self.place, self.origin)
        rows = Layer(crs, lambda: feature_batches(self.batches(), crs), self.name, self.members, self.style)
        return as_result(rows, form, self.record)

    def label_lines(self, form: str) -> Iterable[str]:
        if self.shape is None and form == "yolo-obb":
            raise UsageError(f"{self.origin}: yolo-obb needs the image's size, which these boxes lack; write dota")
        return (line for found in self.batches() for line in label_lines(found, form, *self.shape or (1, 1)))


def as_result(rows: Layer, form: str, record: Record | None) -> Layer:
    """Return a layer of boxes with what a format must know of it, and with its record if that has a place."""
    may_be_cut = rows.crs is not None and rows.crs.is_geographic  # by the antimeridian
    stored = record.as_json(rows.crs) if record and LAYER_FORMATS[form].read_record else None
    return replace(rows, may_have_multipolygons=may_be_cut, record=stored)


def parse_format(text: str | None) -> str | None:
    form = text and _ALIASES.get(text.lower(), text.lower())
    if form and form not in SUFFIXES:
        raise UsageError(f"{option('format')} must be one of {', '.join(SUFFIXES)}, not {text!r}")
    return form or None


def format_of(path: Path, form: str | None = None, among: Collection[str] = SUFFIXES) -> str:
    """Return the format that a file's extension stands for. `form` chooses among those that share one."""
    fitting = [name for name in among if path.suffix.lower() in SUFFIXES[name]]
    if not fitting or (form and form not in fitting):
        wanted = SUFFIXES[form] if form else dict.fromkeys(SUFFIXES[name][0] for name in among)
        raise UsageError(f"{path}: is no kind of file that can be written here; end its name in {' or '.join(wanted)}")
    return form or fitting[0]


def parts_of(path: Path, form: str) -> list[Path]:
    """Return every file that writing this one may replace."""
    kind = LAYER_FORMATS.get(form)
    return [path, *_beside(path, (*kind.sidecars, *kind.derived) if kind else ())]


def crs_for(form: str, place: Georeference | None, origin: str) -> CRS | None:
    """Return the CRS in which a format holds the boxes from `origin`, or None for pixels."""
    if form in LABEL_FORMATS:
        return None
    kind = LAYER_FORMATS[form]
    if place is not None and is_on_earth(place.crs):
        return place.crs if kind.in_own_crs else WGS84
    if kind.needs_the_earth:
        raise InputError(
            f"{origin}: its boxes are {'on a site grid' if place else 'in pixels'}, and {form.upper()} holds only "
            "places on the Earth; write a GeoPackage"
        )
    return place.crs if place else None


def write_boxes(path: Path, form: str, boxes: Boxes, *, overwrite: bool = False) -> str | None:
    """Write a file of any format. Returns a warning if someone's own work lay there, and was kept."""
    if form in LAYER_FORMATS:
        return write_layer(path, form, boxes.layer(form), overwrite)
    with staging(path) as folder:
        with (folder / "draft").open("w", encoding="utf-8", newline="\n") as stream:
            stream.writelines(boxes.label_lines(form))
        return publish({path: folder / "draft"}, overwrite=overwrite)


def write_layer(path: Path, form: str, layer: Layer, overwrite: bool = False) -> str | None:
    """Write a map layer. Returns a warning as `write_boxes` does."""
    kind = LAYER_FORMATS[form]
    with staging(path) as folder:
        draft = folder / f"draft{kind.suffixes[0]}"
        if kind.update:
            return kind.update(path, draft, layer, overwrite)
        kind.write(draft, layer)
        drafts = {path: draft} | dict(zip(_beside(path, kind.sidecars), _beside(draft, kind.sidecars), strict=True))
        staged = {part: made for part, made in drafts.items() if made.exists()}
        warning = publish(staged, [*drafts.keys() - staged], _beside(path, kind.derived), overwrite)
    misreading = shield_from_prj(path) if form in ("csv", "shp") else None
    return warning or misreading


def to_bytes(form: str, boxes: Boxes) -> bytes:
    """Return what `write_boxes` would put in a file. The parts of a Shapefile come as a zip."""
    if form in LABEL_FORMATS:
        return "".join(boxes.label_lines(form)).encode()
    kind = LAYER_FORMATS[form]
    try:
        with tempfile.TemporaryDirectory(prefix="fressdet-") as folder:
            path = Path(folder, f"{boxes.name}{kind.suffixes[0]}")
            kind.write(path, boxes.layer(form))
            return _zipped(sorted(path.parent.iterdir())) if kind.sidecars else sealed(path.read_bytes())
    except OSError as error:
        raise cannot_write(Path(tempfile.gettempdir()), error) from error


def _zipped(files: Iterable[Path]) -> bytes:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for file in files:
            archive.write(file, file.name)
    return stream.getvalue()


def _beside(path: Path, suffixes: Iterable[str]) -> list[Path]:
    return [path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix) for suffix in suffixes]
