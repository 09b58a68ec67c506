"""Which files in a folder are images, and which files hold an image's other bands."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from fressdet.errors import InputError, UsageError
from fressdet.raster.gdal_files import open_gdal
from fressdet.raster.sentinel2 import is_product

_SUFFIXES = {
    ".tif", ".tiff", ".gtiff", ".cog", ".png", ".jpg", ".jpeg", ".bmp", ".webp", ".jp2", ".j2k", ".vrt", ".img",
    ".ntf", ".nitf", ".npy", ".nc", ".nc4",
}  # fmt: skip
_RAW_SUFFIXES = frozenset(("", ".raw", ".dat", ".bil", ".bip", ".bsq", ".bin", ".envi"))
_SIDECARS = (
    ".aux.xml", ".hdr", ".tfw", ".tifw", ".pgw", ".pngw", ".jgw", ".jpgw", ".j2w", ".wld", ".prj", ".ovr", ".msk",
    ".rpb", ".imd",
)  # fmt: skip
# Labels, map layers and notes, which are skipped with no warning.
_NO_IMAGES = (
    ".txt", ".xml", ".json", ".geojson", ".csv", ".tsv", ".yaml", ".yml", ".md", ".log", ".html", ".py", ".cache",
    ".shp", ".shx", ".dbf", ".cpg", ".qix", ".fgb", ".kml", ".parquet", ".qgz", ".qgs", ".qml", ".db", ".ini",
    ".gpkg-wal", ".gpkg-shm", ".safetensors", ".onnx", *_SIDECARS,
)  # fmt: skip
_ZARR_MARKS = (".zarray", ".zgroup", "zarr.json")


class Search(NamedTuple):
    images: list[Path]
    skipped: list[Path]  # files that may be images, but of a kind that is read only when it is named


def search(folder: Path) -> Search:
    """Find a folder's images at every depth, also through links, and leave hidden files out.

    A folder that cannot be listed counts as an image, so that opening it reports the cause.
    """
    found = Search([], [])
    for path in sorted(_walk(folder, {os.path.realpath(folder)})):
        if _is_image(path):
            found.images.append(path)
        elif _may_be_image(path):
            found.skipped.append(path)
    return found


def images_in(folder: Path) -> list[Path]:
    return search(folder).images


def is_searched(path: Path) -> bool:
    """Whether this is a folder of images, and not one image that is stored as a folder."""
    return os.path.isdir(path) and not is_product(path) and not any(os.path.isfile(path / mark) for mark in _ZARR_MARKS)


def skipped_warning(skipped: Sequence[Path]) -> str:
    shown = ", ".join(map(str, skipped[:5])) + (f" and {len(skipped) - 5} more" if len(skipped) > 5 else "")
    return f"skipped {shown}: not a kind of image that is looked for in folders; name such a file itself to read it"


def _walk(folder: Path, seen: set[str]) -> Iterator[Path]:
    try:
        # Links come last, so that a folder goes by its own name if it is also linked to.
        paths = sorted(folder.iterdir(), key=lambda path: (path.is_symlink(), path))
    except OSError:
        yield folder
        return
    for path in paths:
        if path.name.startswith("."):
            continue
        if not is_searched(path):
            yield path
        elif (real := os.path.realpath(path)) not in seen:
            seen.add(real)
            yield from _walk(path, seen)


def _is_image(path: Path) -> bool:
    suffix = path.suffix.lower()
    if os.path.isdir(path) or suffix in _SUFFIXES:
        return True
    if suffix in _RAW_SUFFIXES:
        return any(path.with_name(name + end).is_file() for name in (path.stem, path.name) for end in (".hdr", ".HDR"))
    return suffix == ".zip" and is_product(path)


def _may_be_image(path: Path) -> bool:
    if path.suffix.lower() == ".gpkg":  # most hold only map layers
        try:
            with closing(open_gdal(str(path.absolute()), str(path), None, None)):
                return True
        except InputError as error:
            return "subdatasets" in str(error)
    return not (path.name.lower().endswith(_NO_IMAGES) or path.suffix.startswith(".kept"))


def without_sidecars(files: Sequence[str]) -> list[str]:
    """Leave out the headers and world files that a glob catches beside its images."""
    owners = {
        name for file in files if not file.lower().endswith(_SIDECARS) for name in (file, os.path.splitext(file)[0])
    }
    return [
        file
        for file in files
        if not any(file.lower().endswith(end) and file[: -len(end)] in owners for end in _SIDECARS)
    ]


def data_file(path: Path) -> Path:
    """Return the file that an ENVI header describes, or the path itself if it is no header."""
    if path.suffix.lower() != ".hdr":
        return path
    return next(filter(Path.is_file, map(path.with_suffix, sorted(_RAW_SUFFIXES | {".img"}))), path)


def with_companions(image: str, rules: Sequence[str]) -> tuple[str, ...]:
    """Return the image, then for each rule OLD=NEW its path with the last OLD replaced by NEW."""
    files = [image]
    for old, new in map(_sides, rules):
        before, found, after = image.rpartition(old)
        if not found:
            raise InputError(f"{image}: its path has no {old!r} to replace with {new!r}; correct the companion rule")
        files.append(before + new + after)
    return tuple(files)


def without_companions(images: Sequence[str], rules: Sequence[str]) -> list[str]:
    """Leave out the files that hold another image's bands."""
    olds = [old for old, _ in map(_sides, rules)]
    leading = [image for image in images if all(old in image for old in olds)]
    taken = {file for image in leading for file in with_companions(image, rules)[1:]}
    return [image for image in images if image not in taken]


def _sides(rule: str) -> tuple[str, str]:
    old, equals, new = rule.partition("=")
    if not (old and equals) or old == new:
        raise UsageError(f"a companion rule is OLD=NEW, such as _co=_ir, not {rule!r}")
    return old, new
