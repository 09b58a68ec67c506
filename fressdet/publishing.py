"""Puts results where users keep their own files, and destroys nothing that we did not write."""

import filecmp
import itertools
import logging
import os
import shutil
import time
import uuid
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fressdet.errors import first_line
from fressdet.files import cannot_write

_SECOND = 1_000_000_000  # in nanoseconds
_TICK = 100  # the finest time that Windows shares keep


def write_keeping_edits(path: Path, data: bytes) -> str | None:
    """Write a file atomically. Returns a warning if someone's own file lay there, and was kept under another name."""
    with staging(path) as folder:
        (folder / path.name).write_bytes(data)
        return publish({path: folder / path.name})


def write_and_warn(path: Path, data: bytes) -> None:
    """Write as `write_keeping_edits` does, and log its warning."""
    if warning := write_keeping_edits(path, data):
        logging.getLogger("fressdet").warning("%s", warning)


def is_ours(path: Path) -> bool:
    """Whether this module wrote the file, and nobody has changed it since."""
    return path.stat().st_mtime_ns % _SECOND == _signature(path)


@contextmanager
def staging(path: Path, tag: str | None = None) -> Iterator[Path]:
    """Give an empty hidden folder beside `path`, for the files that `publish` will move.

    A caller that is the only writer of `path` passes a fixed `tag`, so that what a killed process left is cleared.
    """
    folder = path.parent / f".{path.name[:100]}.{tag or uuid.uuid4().hex}.staged"
    try:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        raise cannot_write(path, error.strerror or first_line(error)) from error


def publish(staged: Mapping[Path, Path], obsolete: Sequence[Path] = ()) -> str | None:
    """Move finished files to their places, all of them or none. The first, which readers open, appears last.

    Args:
        staged: Each place, and the file in a `staging` folder that goes there.
        obsolete: Other files that belong to what is replaced, and must not outlive it.

    Returns:
        A warning, if what lay there was edited or was not ours. It is then kept under another name.
    """
    old = [path for path in (*staged, *obsolete) if path.is_file()]
    # A GIS may add an index beside our files, which is no edit. So obsolete files count only if there are no others.
    judged = [path for path in old if path in staged] or old
    precious = [path for path in judged if _is_precious(path, staged.get(path))]
    if precious:
        ending = _free_ending(old)
        moves = [(path, path.with_name(path.name + ending)) for path in old]
    elif len(staged) == 1 and not obsolete:
        moves = []  # one file takes the place of another in a single step
    else:
        folder = next(iter(staged.values())).parent
        moves = [(path, folder / f"{number}.old") for number, path in enumerate(old)]
    for path, finished in reversed(list(staged.items())):
        _sign(finished)
        moves.append((finished, path))
    with ExitStack() as undo:
        for origin, place in moves:
            origin.replace(place)
            undo.callback(place.replace, origin)
        undo.pop_all()
    if not precious:
        return None
    return f"{old[0]}: was edited, or was not written by FressDet, so it is kept as {old[0].name}{ending}"


def _is_precious(path: Path, replacement: Path | None) -> bool:
    if not path.stat().st_size and path.suffix != ".txt":  # an emptied label file is a correction: "nothing here"
        return False
    return not is_ours(path) and not (replacement and filecmp.cmp(path, replacement, shallow=False))


def _sign(path: Path) -> None:
    """Mark a file as ours: the fraction of a second in its modification time becomes a checksum of its content.

    That needs no record elsewhere. If a copy or a file system loses the fraction, the file counts as edited, and
    is kept.
    """
    now = time.time_ns()
    with suppress(PermissionError):  # some mounted drives refuse to set times
        os.utime(path, ns=(now, now - (now - _signature(path)) % _SECOND))
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def _signature(path: Path) -> int:
    checksum = zlib.crc32(b"FressDet")
    with path.open("rb") as stream:
        while block := stream.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum % (_SECOND // _TICK) * _TICK


def _free_ending(paths: Sequence[Path]) -> str:
    """Return an ending that no file has yet. It goes after the extension, so no trainer takes the file for labels."""
    endings = (f".kept{number if number > 1 else ''}" for number in itertools.count(1))
    return next(ending for ending in endings if not any(os.path.lexists(f"{path}{ending}") for path in paths))
