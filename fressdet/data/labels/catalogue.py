"""Pairs the images that a label file lists with the images on disk."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from fressdet.data.labels.collector import Collector
from fressdet.data.notes import Notes
from fressdet.errors import InputError


class Listed(NamedTuple):
    """One image of a label file. A format that has a file for each image gives one, with no names."""

    read: Callable[[Collector], None]
    names: tuple[str, ...] = ()  # the image's name in the label file, then others that it may have on disk


class Catalogue:
    """Gives each entry to the image that has its name. If several do, it goes to the one whose folders agree best.

    `images` holds each image's key, which is its name in label files.
    """

    def __init__(self, path: Path, entries: Sequence[Listed], images: dict[Path, str]) -> None:
        self._path = path
        self._entries: dict[Path, list[tuple[int, Listed]]] = defaultdict(list)  # with how many folders agree
        self._unmatched: list[str] = []
        self._ambiguous: list[str] = []
        by_name = _images_by_name(images)
        for entry in entries:
            paths = (PurePosixPath(_normal(name)) for name in entry.names)
            listed = next((path for path in paths if path.name in by_name), None)
            if listed is None:
                self._unmatched.append(entry.names[0])
                continue
            agreements = {image: _shared_folders(listed, image) for image in by_name[listed.name]}
            most = max(agreements.values())
            owners = [image for image, count in agreements.items() if count == most]
            if len(owners) > 1:
                self._ambiguous.append(entry.names[0])
            for image in owners:
                self._entries[image].append((agreements[image], entry))

    def read(self, image: Path, collector: Collector) -> bool:
        """Read an image's objects, and return whether the file lists it."""
        entries = self._entries.get(image)
        if not entries:
            return False
        best = max(agreement for agreement, _ in entries)
        chosen = [entry for agreement, entry in entries if agreement == best]
        if len(chosen) > 1:
            raise InputError(f"{self._path}: lists several images called {image.name}; give each its folder there")
        chosen[0].read(collector)
        return True

    def report(self, notes: Notes) -> None:
        outranked = [
            entry.names[0]
            for entries in self._entries.values()
            for agreement, entry in entries
            if agreement < max(other for other, _ in entries)
        ]
        for name in self._unmatched + outranked:
            notes.add(
                "names in a label file that match no image",
                f"{name} in {self._path}",
                "their objects are left out, so rename the images or add them to a split",
            )
        for name in self._ambiguous:
            notes.add(
                "names in a label file that match several images, which all get their objects",
                f"{name} in {self._path}",
                "give each its folder there",
            )


def _images_by_name(images: dict[Path, str]) -> dict[str, list[Path]]:
    """Return the images that each name in a label file may stand for."""
    by_name = defaultdict(list)
    for image, key in images.items():
        for name in {image.name, key}:  # video frames are listed by their key, which has no suffix
            by_name[_normal(name)].append(image)
    for image in images:
        # An upload turns spaces into underscores. A neighbour that really has that name keeps it.
        uploaded = image.with_name(image.name.replace(" ", "_"))
        if uploaded not in images:
            by_name[_normal(uploaded.name)].append(image)
    return by_name


def _normal(name: str) -> str:
    """Spell a path one way: macOS stores accents apart from their letters, and Windows writes backslashes."""
    return unicodedata.normalize("NFC", name.strip()).replace("\\", "/")


def _shared_folders(listed: PurePosixPath, image: Path) -> int:
    """Count the folders that agree between the two paths, from the file upward."""
    pairs = zip(reversed(listed.parent.parts), reversed(image.parent.parts), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == _normal(pair[1]), pairs)))
