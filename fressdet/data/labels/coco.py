"""COCO JSON. An outline gives an oriented box; without one, the upright `bbox` is used."""

from collections import defaultdict
from pathlib import Path, PurePosixPath
from typing import Any

from fressdet.data.labels.collector import Collector, numbers
from fressdet.errors import InputError, first_line

_FORM = "a category_id, and a polygon segmentation or a bbox of left, top, width, height"


class CocoLabels:
    def __init__(self, path: Path, document: dict[str, Any]) -> None:
        self._path = path
        self._images = defaultdict(list)
        self._annotations = defaultdict(list)
        try:
            self._names = {category["id"]: category["name"] for category in document["categories"]}
            for image in document["images"]:
                name = PurePosixPath(image["file_name"].replace("\\", "/"))
                self._images[name.name].append((name.parts, image["id"]))
            for index, annotation in enumerate(document.get("annotations", ())):
                self._annotations[annotation["image_id"]].append((index, annotation))
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path}: is not COCO (at {first_line(error)}); expected images, annotations and categories"
            ) from error

    def read(self, image: Path, collector: Collector) -> bool:
        """Whether the file lists the image."""
        entries = self._images.get(image.name, [])
        if len(entries) > 1:
            entries = [(parts, key) for parts, key in entries if image.parts[-len(parts) :] == parts]
            if len(entries) != 1:
                raise InputError(
                    f"{self._path}: lists several images called {image.name}; give each its folder in file_name"
                )
        for index, annotation in self._annotations[entries[0][1]] if entries else ():
            with collector.entry(f"{self._path}: annotations[{index}]", _FORM):
                if not annotation.get("iscrowd"):
                    self._read_object(annotation, collector)
        return bool(entries)

    def _read_object(self, annotation: dict[str, Any], collector: Collector) -> None:
        if annotation.get("category_id") not in self._names:
            raise ValueError(f"has category {annotation.get('category_id')!r}, which the file does not list")
        class_id = collector.rules.class_id(self._names[annotation["category_id"]])
        rings, box = annotation.get("segmentation"), annotation.get("bbox")
        if isinstance(rings, list) and any(rings):
            collector.outline(
                numbers(value for ring in rings for value in (ring if isinstance(ring, list) else [ring])), class_id
            )
        elif isinstance(box, list) and len(box) == 4:
            left, top, width, height = numbers(box)
            collector.upright(left, top, left + width, top + height, class_id)
        else:
            raise ValueError(f"has bbox {box!r}")
