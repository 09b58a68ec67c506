"""Where results go: a file for each input, one merged layer, or standard output."""

import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from rasterio.crs import CRS

from fressdet.batch.inputs import PREVIEW_SUFFIX, Input
from fressdet.errors import UsageError
from fressdet.outputs.formats.geojson import geojson_chunks
from fressdet.outputs.label_text import LABEL_FORMATS
from fressdet.outputs.layer import Layer
from fressdet.outputs.writing import (
    SUFFIXES,
    Boxes,
    crs_for,
    format_of,
    parse_format,
    parts_of,
    write_boxes,
    write_layer,
)
from fressdet.plans.plan import Joined
from fressdet.raster.georeferencing.area import Area
from fressdet.raster.georeferencing.georeference import Georeference
from fressdet.raster.georeferencing.map_layer import OUR_LAYER
from fressdet.raster.sources.source import Source
from fressdet.record import Record, Searched
from fressdet.spelling import without_secrets
from fressdet.storage.files import fitting_name
from fressdet.storage.publishing import write_keeping_edits

# Whoever ends --out with one of these means a file, and would be surprised by a folder of that name.
_OTHER_FILE_SUFFIXES = (
    ".kmz", ".gdb", ".gml", ".gpx", ".sqlite", ".db", ".spatialite", ".duckdb", ".dxf", ".dwg", ".dgn", ".tab", ".mif",
    ".shz", ".dbf", ".shx", ".mdb", ".geojsonl", ".geojsons", ".ndjson", ".jsonl", ".topojson", ".mbtiles", ".pmtiles",
    ".arrow", ".feather", ".wkt", ".tsv", ".xls", ".xlsx", ".ods", ".xml", ".yaml", ".yml", ".html", ".pdf", ".svg",
    ".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt", ".nc", ".h5", ".zarr", ".npy", ".npz", ".pkl", ".zip",
    ".gz", ".tar",
)  # fmt: skip


class Result(NamedTuple):
    item: Input
    source: Source
    joined: Joined

    def searched(self) -> Searched:
        return Searched(self.joined.searched(), self.source.georeference)


@dataclass(frozen=True)
class Destination:
    path: Path | None  # None is standard output
    is_folder: bool
    form: str
    merged: bool
    pixel_coords: bool
    with_preview: bool = False
    overwrite: bool = False

    def with_choices(self, with_preview: bool, overwrite: bool) -> "Destination":
        return replace(self, with_preview=with_preview, overwrite=overwrite)

    @property
    def journal(self) -> Path | None:
        if self.path is None:
            return None
        if self.is_folder:
            return self.path / ".fressdet.progress"
        return self.path.with_name(fitting_name(f".{self.path.name}", ".progress"))

    def file_of(self, item: Input) -> Path | None:
        return _named(self.path / item.stem, SUFFIXES[self.form][0]) if self.path and self.is_folder else self.path

    def preview_of(self, item: Input) -> Path:
        if self.path and not self.is_folder and (item.is_joint or not self.merged):
            return _named(self.path.with_suffix(""), PREVIEW_SUFFIX)
        folder = Path() if self.path is None else self.path if self.is_folder else self.path.parent
        return _named(folder / item.stem, PREVIEW_SUFFIX)

    def outputs_of(self, item: Input) -> list[Path | None]:
        return [self.file_of(item), *[self.preview_of(item)] * self.with_preview]

    def crs_of(self, source: Source) -> CRS | None:
        """Return the CRS of a layer of this source's boxes. Raises InputError if the format cannot hold them."""
        return crs_for(self.form, self._place_of(source), source.name)

    def check_spares(self, item: Input, inputs: Iterable[str], areas: Iterable[Area] = ()) -> None:
        """Refuse to write over a file that is read. An area may be another layer of the same GeoPackage."""
        path = self.file_of(item)
        outputs = list(filter(os.path.exists, parts_of(path, self.form))) if path else []
        layers = [area.layer for area in areas]
        read = [*inputs, *(layer.file for layer in layers if self.form != "gpkg" or OUR_LAYER in layer.names)]
        for output in outputs:
            if any(os.path.exists(file) and output.samefile(file) for file in read):
                raise UsageError(f"{output}: is also an input; choose another --out")

    def write(self, result: Result, record: Record) -> str | None:
        """Write one input's own result. Returns a warning if someone's own work had to be moved aside."""
        source, members = result.source, {"warnings": list(result.joined.warnings)}
        shape = source.rows, source.cols
        boxes = Boxes(result.joined.batches, self._place_of(source), source.name, shape, members, record=record)
        if path := self.file_of(result.item):
            return write_boxes(path, self.form, boxes, overwrite=self.overwrite)
        return self.write_layer(boxes.layer(self.form), result.item)

    def write_layer(self, layer: Layer, item: Input) -> str | None:
        if path := self.file_of(item):
            return write_layer(path, self.form, layer, self.overwrite)
        sys.stdout.writelines(geojson_chunks(layer))
        return None

    def write_preview(self, result: Result) -> str | None:
        """Draw a result, if previews were asked for. Returns a warning as `write` does."""
        if not self.with_preview:
            return None
        picture = result.joined.preview(result.joined.batches())
        return write_keeping_edits(self.preview_of(result.item), picture, self.overwrite)

    def _place_of(self, source: Source) -> Georeference | None:
        return None if self.pixel_coords else source.georeference


def _named(stem: Path, ending: str) -> Path:
    """A name that is too long is cut, and one that is not Unicode is spelled out, since GDAL could not write it."""
    return stem.with_name(fitting_name(without_secrets(stem.name).replace("\\x", "%"), ending))


def choose_destination(out: str, form: str | None, several: bool, pixel_coords: bool, whole: str | None) -> Destination:
    """A known extension makes `out` a file, and anything else a folder. `whole` is what joint inputs make."""
    form = parse_format(form)
    path, suffix = Path(out), Path(out).suffix.lower()
    names_a_file = suffix in _OTHER_FILE_SUFFIXES or any(suffix in suffixes for suffixes in SUFFIXES.values())
    if out in ("-", "/dev/stdout"):
        if form not in (None, "geojson"):
            raise UsageError(f"standard output takes only GeoJSON; give --out a file or a folder for {form}")
        return Destination(None, False, "geojson", several or bool(whole), pixel_coords)
    is_database = suffix in (".gdb", ".zarr")  # folders, but not ours to put files in
    is_folder = not is_database and (
        path.is_dir() or out.endswith(("/", os.sep)) or not (names_a_file or path.exists())
    )
    form = form or "geojson" if is_folder else format_of(path, form)
    if form in LABEL_FORMATS and whole:
        raise UsageError(f"a {form} file holds one image's labels, and not a {whole}'s; choose a map format")
    if form in LABEL_FORMATS and several and not is_folder:
        raise UsageError(f"{out}: a {form} file holds one image's labels; give --out a folder")
    if form == "kml" and pixel_coords:
        raise UsageError("KML holds only places on the Earth; leave out --pixel-coords, or choose another format")
    return Destination(path, is_folder, form, bool(whole) or (several and not is_folder), pixel_coords)
