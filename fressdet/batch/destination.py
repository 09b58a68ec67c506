"""Where results go: a file for each input, one merged layer, or standard output."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fressdet.batch.inputs import PREVIEW_SUFFIX, Input
from fressdet.detections import Detections
from fressdet.errors import InputError, UsageError
from fressdet.outputs.features import Features, Layer, to_features
from fressdet.outputs.geojson import geojson_chunks
from fressdet.outputs.label_text import LABEL_FORMATS
from fressdet.outputs.writing import SUFFIXES, format_of, layer_for, parse_format, parts_of, write_labels, write_layer
from fressdet.raster.area import Area
from fressdet.raster.map_layer import OUR_LAYER
from fressdet.raster.mosaic import MosaicSource
from fressdet.raster.source import Source

# Whoever ends --out with one of these means a file, and would be surprised by a folder of that name.
_OTHER_FILE_SUFFIXES = (
    ".kmz", ".gdb", ".gml", ".gpx", ".sqlite", ".db", ".spatialite", ".duckdb", ".dxf", ".dwg", ".dgn", ".tab", ".mif",
    ".shz", ".dbf", ".shx", ".mdb", ".geojsonl", ".geojsons", ".ndjson", ".jsonl", ".topojson", ".mbtiles", ".pmtiles",
    ".arrow", ".feather", ".wkt", ".tsv", ".xls", ".xlsx", ".ods", ".xml", ".yaml", ".yml", ".html", ".pdf", ".svg",
    ".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt", ".nc", ".h5", ".zarr", ".npy", ".npz", ".pkl", ".zip",
    ".gz", ".tar",
)  # fmt: skip
_TAG = "fressdet"


class Result(NamedTuple):
    """One input's boxes, which stay on disk until `batches` is called."""

    item: Input
    source: Source
    warnings: tuple[str, ...]
    batches: Callable[[], Iterator[Detections]]

    def rows(self, layer: Layer) -> Iterator[Features]:
        for found in self.batches():
            names = (
                self.source.names_at(found.boxes[:, :2]) if isinstance(self.source, MosaicSource) else self.item.name
            )
            yield to_features(found, layer, names)


@dataclass(frozen=True)
class Destination:
    path: Path | None  # None is standard output
    is_folder: bool
    form: str
    merged: bool
    pixel_coords: bool

    @property
    def journal(self) -> Path | None:
        if self.path is None:
            return None
        return (
            self.path / ".fressdet.progress" if self.is_folder else self.path.with_name(f".{self.path.name}.progress")
        )

    def file_of(self, item: Input) -> Path | None:
        return self.path / f"{item.stem}{SUFFIXES[self.form][0]}" if self.path and self.is_folder else self.path

    def preview_of(self, item: Input) -> Path:
        if self.path and not self.is_folder and (item.is_mosaic or not self.merged):
            return self.path.with_suffix(PREVIEW_SUFFIX)
        folder = Path() if self.path is None else self.path if self.is_folder else self.path.parent
        return folder / f"{item.stem}{PREVIEW_SUFFIX}"

    def layer_of(self, source: Source) -> Layer:
        return layer_for(self.form, None if self.pixel_coords else source.georeference, source.name, self.merged)

    def check_fits(self, source: Source, first: Source) -> None:
        """One layer cannot hold both pixels and places."""
        own, layer = (self.layer_of(each).crs is None for each in (source, first))
        if self.merged and own != layer:
            raise InputError(
                f"{source.name}: has {'no' if own else 'a'} georeference, unlike {first.name} in the same layer; "
                "use --pixel-coords, or a folder as --out"
            )

    def check_spares(self, item: Input, inputs: Iterable[str], areas: Iterable[Area] = ()) -> None:
        """Refuse to write over a file that is read. An area may be another layer of the same GeoPackage."""
        path = self.file_of(item)
        outputs = list(filter(os.path.exists, parts_of(path, self.form))) if path else []
        layers = [area.layer for area in areas]
        read = [*inputs, *(layer.file for layer in layers if self.form != "gpkg" or OUR_LAYER in layer.names)]
        for output in outputs:
            if any(os.path.exists(file) and output.samefile(file) for file in read):
                raise UsageError(f"{output}: is also an input; choose another --out")

    def write(self, results: Sequence[Result]) -> str | None:
        """Write one result, or several if `merged`. Returns a warning if someone's own work had to be moved aside."""
        item, source = results[0].item, results[0].source
        path, layer = self.file_of(item), self.layer_of(source)
        notes = [warning for result in results for warning in result.warnings]

        def rows() -> Iterator[Features]:
            return (batch for result in results for batch in result.rows(layer))

        if path is None:
            sys.stdout.writelines(geojson_chunks(rows(), layer, warnings=notes))
            return None
        if self.form in LABEL_FORMATS:
            return write_labels(path, self.form, results[0].batches(), (source.rows, source.cols), _TAG)
        return write_layer(path, self.form, layer, rows, notes, _TAG)


def choose_destination(out: str, form: str | None, several: bool, pixel_coords: bool, mosaic: bool) -> Destination:
    """A known extension makes `out` a file, and anything else a folder."""
    form = parse_format(form)
    path, suffix = Path(out), Path(out).suffix.lower()
    names_a_file = suffix in _OTHER_FILE_SUFFIXES or any(suffix in suffixes for suffixes in SUFFIXES.values())
    if out in ("-", "/dev/stdout"):
        if form not in (None, "geojson"):
            raise UsageError(f"standard output takes only GeoJSON; give --out a file or a folder for {form}")
        return Destination(None, False, "geojson", several or mosaic, pixel_coords)
    is_database = suffix in (".gdb", ".zarr")  # folders, but not ours to put files in
    is_folder = not is_database and (
        path.is_dir() or out.endswith(("/", os.sep)) or not (names_a_file or path.exists())
    )
    form = form or "geojson" if is_folder else format_of(path, form)
    if form in LABEL_FORMATS and mosaic:
        raise UsageError(f"a {form} file holds one image's labels; leave out --mosaic, or choose a map format")
    if form in LABEL_FORMATS and several and not is_folder:
        raise UsageError(f"{out}: a {form} file holds one image's labels; give --out a folder")
    if form == "kml" and pixel_coords:
        raise UsageError("KML holds only places on the Earth; leave out --pixel-coords, or choose another format")
    return Destination(path, is_folder, form, mosaic or (several and not is_folder), pixel_coords)
