"""Finds an image's labels, and hands them to the reader of their format."""

import json
from collections.abc import Iterator
from pathlib import Path

from fressdet.data.labels import text
from fressdet.data.labels.coco import CocoLabels
from fressdet.data.labels.collector import Collector
from fressdet.data.labels.vector import VectorLabels
from fressdet.data.labels.xml import read_xml_labels
from fressdet.errors import InputError
from fressdet.files import read_text
from fressdet.raster.source import Source

FOLDERS = ("labels", "labelTxt", "Annotations", "annotations", "csv")
_READERS = {".txt": text.read_text_labels, ".xml": read_xml_labels, ".csv": text.read_points}
_SUFFIXES = (*_READERS, ".geojson", ".gpkg", ".shp")


class LabelFinder:
    """`location` is a folder of files named as the images, one file for them all, or None to look beside them."""

    def __init__(self, location: Path | None) -> None:
        if location and not location.exists():
            raise InputError(f"{location}: no such file or folder; correct labels in the dataset file")
        self._location = location
        self._shared = _open_shared(location) if location and location.is_file() else None

    def read(self, image: Path, key: str, source: Source, collector: Collector) -> bool:
        """Whether there were labels for the image. `key` is its name in label files."""
        labels = self._shared
        if labels is None:
            path = next((path for path in self._candidates(image, key) if path.is_file()), None)
            if path is None:
                return False
            if reader := _READERS.get(path.suffix.lower()):
                reader(path, collector)
                return True
            labels = _open_shared(path)
        if isinstance(labels, CocoLabels):
            return labels.read(image, collector)
        if isinstance(labels, VectorLabels):
            return labels.read(source, collector)
        text.read_vedai(self._location or image, labels.get(key, []), collector)
        return key in labels

    def _candidates(self, image: Path, key: str) -> Iterator[Path]:
        parts = image.parent.parts
        if self._location:
            # The images' subfolders, where the labels repeat them.
            folders = [self._location.joinpath(*parts[len(parts) - depth :]) for depth in (2, 1, 0)]
        else:
            last = max(
                (index for index, part in enumerate(parts) if part.casefold() == "images"), default=len(parts) - 1
            )
            folders = [*(Path(*parts[:last], name, *parts[last + 1 :]) for name in FOLDERS), image.parent]
        for folder in filter(Path.is_dir, folders):
            for suffix in _SUFFIXES:
                yield from (folder / f"{key}{suffix}", folder / f"{key}{suffix.upper()}")


def _open_shared(path: Path) -> CocoLabels | VectorLabels | dict[str, list[text.Line]]:
    suffix = path.suffix.lower()
    if suffix == ".txt":
        return text.index_vedai(path)
    if suffix not in (".json", ".geojson"):
        return VectorLabels(path, path)
    content = read_text(path)
    try:
        document = json.loads(content) if content.strip() else {"type": "FeatureCollection", "features": []}
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: is not JSON ({error.msg}); export it again") from error
    if not isinstance(document, dict):
        raise InputError(f"{path}: holds no JSON object; expected COCO or GeoJSON")
    if "type" in document and "images" not in document:
        return VectorLabels(path, json.dumps(document).encode(), document.get("coordinate_system") == "pixels")
    return CocoLabels(path, document)
