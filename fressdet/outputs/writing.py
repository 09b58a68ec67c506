"""Puts boxes in a file of any format: whole or not at all, and without loss of what lay there."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import shapely

from fressdet.detections import Detections
from fressdet.errors import InputError, UsageError
from fressdet.outputs import geopackage
from fressdet.outputs.features import Features, Layer
from fressdet.outputs.label_text import LABEL_FORMATS, label_lines
from fressdet.outputs.layers import LAYER_FORMATS
from fressdet.publishing import publish, staging
from fressdet.raster.crs import WGS84
from fressdet.raster.georeference import Georeference
from fressdet.spelling import option

SUFFIXES = {name: form.suffixes for name, form in LAYER_FORMATS.items()} | dict.fromkeys(LABEL_FORMATS, (".txt",))

_ALIASES = {"geopackage": "gpkg", "geoparquet": "parquet", "shapefile": "shp", "flatgeobuf": "fgb", "yolo": "yolo-obb"}


def parse_format(text: str | None) -> str | None:
    form = text and _ALIASES.get(text.lower(), text.lower())
    if form and form not in SUFFIXES:
        raise UsageError(f"{option('format')} must be one of {', '.join(SUFFIXES)}, not {text!r}")
    return form or None


def format_of(path: Path, form: str | None) -> str:
    """Return the format that a file's extension stands for. `form` chooses among those that share one."""
    fitting = [name for name, suffixes in SUFFIXES.items() if path.suffix.lower() in suffixes]
    if not fitting or (form and form not in fitting):
        wanted = SUFFIXES[form] if form else dict.fromkeys(suffixes[0] for suffixes in SUFFIXES.values())
        raise UsageError(f"{path}: is no kind of file that can be written here; end its name in {' or '.join(wanted)}")
    return form or fitting[0]


def parts_of(path: Path, form: str) -> list[Path]:
    """Return every file that writing this one may replace."""
    sidecars = LAYER_FORMATS[form].sidecars if form in LAYER_FORMATS else ()
    return [path, *(path.with_suffix(end.upper() if path.suffix.isupper() else end) for end in sidecars)]


def layer_for(form: str, place: Georeference | None, name: str, merged: bool = False) -> Layer:
    """Return the layer for boxes from `name`. With no `place`, it is in pixels."""
    if place is None and form == "kml":
        raise InputError(f"{name}: its boxes are in pixels, and KML holds only places on the Earth; write GeoJSON")
    if place is None or form in LABEL_FORMATS:
        return Layer(None, merged)
    return Layer(place.crs if LAYER_FORMATS[form].in_own_crs else WGS84, merged)


def write_layer(
    path: Path,
    form: str,
    layer: Layer,
    batches: Callable[[], Iterable[Features]],
    notes: Sequence[str],
    tag: str | None = None,
) -> str | None:
    """Write a map layer. Returns a warning if someone's own work lay there, and was kept under another name."""
    kind = LAYER_FORMATS[form]
    if kind.in_own_crs and layer.crs is not None and layer.crs.is_geographic:  # these formats declare one kind of shape
        multipolygon = shapely.GeometryType.MULTIPOLYGON
        layer = layer._replace(
            has_cut_boxes=any(multipolygon in shapely.get_type_id(rows.shapes) for rows in batches())
        )

    def write(draft: Path) -> None:
        kind.write(draft, batches(), layer, notes)

    with staging(path, tag) as folder:
        draft = folder / f"draft{kind.suffixes[0]}"
        if form == "gpkg":
            return geopackage.write_layer(path, draft, write)
        write(draft)
        parts = {part: draft.with_suffix(part.suffix.lower()) for part in parts_of(path, form)} | {path: draft}
        staged = {part: made for part, made in parts.items() if made.exists()}
        return publish(staged, [part for part in parts if part not in staged])


def write_labels(
    path: Path, form: str, batches: Iterable[Detections], shape: tuple[int, int], tag: str | None = None
) -> str | None:
    """Write a label file for an image of this shape. Returns a warning as `write_layer` does."""
    with staging(path, tag) as folder:
        with (folder / "draft").open("w", encoding="utf-8") as stream:
            for found in batches:
                stream.writelines(label_lines(found, form, *shape))
        return publish({path: folder / "draft"})
