"""Reading text as editors save it, and writing files so that none is ever half there."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fressdet.errors import FressDetError, InputError, first_line

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """Decode by the byte-order mark, else as UTF-8. A code page is never guessed."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from error
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}:{line}: not Unicode text; save the file as UTF-8") from error
    if "\0" in text:
        raise InputError(f"{path}: binary data, or UTF-16 with no byte-order mark; save it as UTF-8")
    return text


def is_gdal_address(location: str) -> bool:
    """Whether this is a URL, a subdataset or a virtual file of GDAL's. A Windows drive's colon does not make it one."""
    return ":" in os.path.splitdrive(location)[1] or location.startswith("/vsi")


def cache_folder() -> Path:
    if chosen := os.environ.get("FRESSDET_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "fressdet")


@contextmanager
def replacing(path: Path, tag: str | None = None) -> Iterator[Path]:
    """Give a hidden file to write, which takes the place of `path` in one step if all goes well.

    A caller that is the only writer of `path` passes a fixed `tag`, so that what a killed process left is reused.
    """
    partial = path.parent / f".{path.name[:100]}.{tag or uuid.uuid4().hex}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.unlink(missing_ok=True)
            yield partial
            with partial.open("rb+") as stream:
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error.strerror or first_line(error)) from error


def cannot_write(path: Path, cause: str) -> FressDetError:
    return FressDetError(f"{path}: cannot be written ({cause}); free some space, or choose another path")


def write_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(data)
