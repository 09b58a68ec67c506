"""Where results go: a file for each input, one merged layer, or standard output."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fressdet.batch.inputs import PREVIEW_SUFFIX, Input
from fressdet.detections import Detections
from fressdet.errors import InputError, UsageError
from fressdet.files import replacing
from fressdet.outputs.features import Layer, to_features
from fressdet.outputs.geojson import geojson_chunks
from fressdet.outputs.label_text import LABEL_FORMATS, label_lines
from fressdet.outputs.layers import LAYER_FORMATS
from fressdet.raster.georeference import WGS84
from fressdet.raster.source import Source

_SUFFIXES = {name: form.suffixes for name, form in LAYER_FORMATS.items()} | dict.fromkeys(LABEL_FORMATS, (".txt",))
_FORMAT_ALIASES = {"geopackage": "gpkg", "geoparquet": "parquet", "yolo": "yolo-obb"}
_OTHER_FILE_SUFFIXES = (".shp", ".kml", ".fgb", ".xml", ".tif", ".tiff", ".png", ".jpg", ".xlsx")
_TAG = "fressdet"


class Result(NamedTuple):
    """One input's boxes, which stay on disk until `batches` is called."""

    item: Input
    source: Source
    warnings: tuple[str, ...]
    batches: Callable[[], Iterator[Detections]]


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
        return self.path / f"{item.stem}{_SUFFIXES[self.form][0]}" if self.path and self.is_folder else self.path

    def preview_of(self, item: Input) -> Path:
        if self.path and not self.is_folder and not self.merged:
            return self.path.with_suffix(PREVIEW_SUFFIX)
        folder = Path() if self.path is None else self.path if self.is_folder else self.path.parent
        return folder / f"{item.stem}{PREVIEW_SUFFIX}"

    def layer_of(self, source: Source) -> Layer:
        place = None if self.pixel_coords or self.form in LABEL_FORMATS else source.georeference
        if place is None:
            return Layer(None, self.merged)
        return Layer(place.crs if LAYER_FORMATS[self.form].in_own_crs else WGS84, self.merged)

    def check_fits(self, source: Source, first: Source) -> None:
        """One layer cannot hold both pixels and places."""
        own, layer = (self.layer_of(each).crs is None for each in (source, first))
        if self.merged and own != layer:
            raise InputError(
                f"{source.name}: has {'no' if own else 'a'} georeference, unlike {first.name} in the same layer; "
                "use --pixel-coords, or a folder as --out"
            )

    def write(self, results: Sequence[Result]) -> None:
        """Several results only if `merged`."""
        item, source = results[0].item, results[0].source
        path, layer = self.file_of(item), self.layer_of(source)
        notes = [warning for result in results for warning in result.warnings]
        features = (to_features(found, layer, result.item.name) for result in results for found in result.batches())
        if path is None:
            sys.stdout.writelines(geojson_chunks(features, layer, warnings=notes))
            return
        with replacing(path, _TAG) as partial:
            if self.form in LAYER_FORMATS:
                LAYER_FORMATS[self.form].write(partial, features, layer, notes)
            else:
                with partial.open("w", encoding="utf-8") as stream:
                    for found in results[0].batches():
                        stream.writelines(label_lines(found, self.form, source.rows, source.cols))


def choose_destination(
    out: str, form: str | None, inputs: Sequence[Input], several: bool, pixel_coords: bool
) -> Destination:
    """A known extension makes `out` a file, and anything else a folder."""
    form = form and _FORMAT_ALIASES.get(form.lower(), form.lower())
    if form and form not in _SUFFIXES:
        raise UsageError(f"--format must be one of {', '.join(_SUFFIXES)}, not {form!r}")
    if out in ("-", "/dev/stdout"):
        if form not in (None, "geojson"):
            raise UsageError(f"standard output takes only GeoJSON; give --out a file or a folder for {form}")
        return Destination(None, False, "geojson", several, pixel_coords)
    path, suffix = Path(out), Path(out).suffix.lower()
    by_suffix = [name for name, suffixes in _SUFFIXES.items() if suffix in suffixes]
    if (
        path.is_dir()
        or out.endswith(("/", os.sep))
        or not (by_suffix or suffix in _OTHER_FILE_SUFFIXES or path.exists())
    ):
        return Destination(path, True, form or "geojson", False, pixel_coords)
    if not by_suffix or (form and form not in by_suffix):
        wanted = _SUFFIXES[form] if form else dict.fromkeys(suffixes[0] for suffixes in _SUFFIXES.values())
        raise UsageError(f"{out}: --out must be a folder, or a file that ends in {' or '.join(wanted)}")
    form = form or by_suffix[0]
    if several and form in LABEL_FORMATS:
        raise UsageError(f"{out}: a {form} file holds one image's labels; give --out a folder")
    if path.exists() and any(os.path.exists(file) and path.samefile(file) for item in inputs for file in item.files):
        raise UsageError(f"{out}: is also an input; choose another --out")
    return Destination(path, False, form, several, pixel_coords)
