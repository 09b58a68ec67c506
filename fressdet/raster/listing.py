"""Which files in a folder are images, and which files hold an image's other bands."""

import os
from collections.abc import Sequence
from pathlib import Path

from fressdet.errors import InputError, UsageError

_SUFFIXES = {
    ".tif", ".tiff", ".gtiff", ".cog", ".png", ".jpg", ".jpeg", ".bmp", ".webp", ".jp2", ".j2k", ".vrt", ".img",
    ".ntf", ".nitf", ".npy",
}  # fmt: skip
_RAW_SUFFIXES = frozenset(("", ".raw", ".dat", ".bil", ".bip", ".bsq", ".bin", ".envi"))
_SIDECARS = (".aux.xml", ".hdr", ".tfw", ".pgw", ".jgw", ".j2w", ".wld", ".prj", ".ovr", ".msk")


def without_sidecars(files: Sequence[str]) -> list[str]:
    """A glob also catches the headers and world files of its images."""
    owners = {
        name for file in files if not file.lower().endswith(_SIDECARS) for name in (file, os.path.splitext(file)[0])
    }
    return [
        file
        for file in files
        if not any(file.lower().endswith(end) and file[: -len(end)] in owners for end in _SIDECARS)
    ]


def data_file(path: Path) -> Path:
    """The file that an ENVI header describes. Any other path is its own."""
    if path.suffix.lower() != ".hdr":
        return path
    return next(filter(Path.is_file, map(path.with_suffix, sorted(_RAW_SUFFIXES | {".img"}))), path)


def images_in(folder: Path) -> list[Path]:
    """At any depth, sorted, leaving hidden files out."""

    def is_image(path: Path) -> bool:
        if any(part.startswith(".") for part in path.relative_to(folder).parts) or path.is_dir():
            return False
        if path.suffix.lower() in _RAW_SUFFIXES:
            return any(path.with_name(f"{name}.hdr").is_file() for name in (path.stem, path.name))
        return path.suffix.lower() in _SUFFIXES

    return sorted(filter(is_image, folder.rglob("*")))


def with_companions(image: str, rules: Sequence[str]) -> tuple[str, ...]:
    """The image, then for each rule OLD=NEW its path with the last OLD replaced by NEW."""
    files = [image]
    for old, new in map(_sides, rules):
        before, found, after = image.rpartition(old)
        if not found:
            raise InputError(f"{image}: its path has no {old!r} to replace with {new!r}; correct the companion rule")
        files.append(before + new + after)
    return tuple(files)


def without_companions(images: Sequence[str], rules: Sequence[str]) -> list[str]:
    """Leaves out the files that hold another image's bands."""
    olds = [old for old, _ in map(_sides, rules)]
    leading = [image for image in images if all(old in image for old in olds)]
    taken = {file for image in leading for file in with_companions(image, rules)[1:]}
    return [image for image in images if image not in taken]


def _sides(rule: str) -> tuple[str, str]:
    old, equals, new = rule.partition("=")
    if not (old and equals) or old == new:
        raise UsageError(f"a companion rule is OLD=NEW, such as _co=_ir, not {rule!r}")
    return old, new
