"""Replaces our layer in a GeoPackage that may hold other layers, and that a GIS may have open.

GDAL works on a copy. SQLite takes that copy and puts it back, so its locks and its write-ahead log are honoured,
and the change is one transaction.
"""

import hashlib
import itertools
import os
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from fressdet.errors import FressDetError, first_line, silencing
from fressdet.publishing import publish
from fressdet.raster.map_layer import OUR_LAYER

_SQLITE_SIGNATURE = b"SQLite format 3\0"
_WAIT_SECONDS = 5
_MARK = "FressDet checksum "  # ends the layer's description, and shows whether the layer was edited since
_OUR_COLUMNS = {"class", "class_id", "score", "pixel_x", "pixel_y", "pixel_length", "pixel_width", "pixel_angle"}


def write_layer(path: Path, copy: Path, write: Callable[[Path], None]) -> str | None:
    """Let `write` put our layer in `copy`, and make that the content of `path`.

    Returns:
        A warning, if something that was edited or was not ours had to be kept under another name.

    Raises:
        FressDetError: Another program is writing to the file, or it is no sound GeoPackage.
    """
    if not _is_database(path):
        if any(os.path.exists(f"{path}{ending}") for ending in ("-wal", "-journal")):
            raise FressDetError(f"{path}: is gone, but its log lies beside it; close the program that had it open")
        write(copy)
        _mark(copy)
        return publish({path: copy})
    try:
        with closing(sqlite3.connect(path, timeout=_WAIT_SECONDS, isolation_level=None)) as original:
            original.executescript("BEGIN IMMEDIATE; ROLLBACK")  # fails now if an edit is under way
            version = original.execute("PRAGMA data_version").fetchone()
            with closing(sqlite3.connect(copy)) as draft:
                original.backup(draft, progress=_stop_if_locked)
                kept_name = _name_to_keep_by(draft)
            if kept_name:
                _copy_layer(copy, kept_name)
            write(copy)
            _mark(copy)
            if original.execute("PRAGMA data_version").fetchone() != version:
                raise _in_use(path)
            with closing(sqlite3.connect(copy)) as draft:
                draft.backup(original, progress=_stop_if_locked)
    except sqlite3.Error as error:
        kind = getattr(error, "sqlite_errorname", "")
        if "locked" in str(error):
            raise _in_use(path) from error
        if kind.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN")):
            raise OSError(first_line(error)) from error
        raise FressDetError(
            f"{path}: is no sound GeoPackage ({first_line(error)}), and was left alone; choose another path"
        ) from error
    if not kept_name:
        return None
    return f"{path}: its layer {OUR_LAYER} was edited, or was not written by FressDet, so it is kept as {kept_name}"


def _is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(len(_SQLITE_SIGNATURE)) == _SQLITE_SIGNATURE


def _in_use(path: Path) -> FressDetError:
    return FressDetError(f"{path}: another program is editing it, so it was left alone; end that edit, and run again")


def _stop_if_locked(status: int, _remaining: int, _total: int) -> None:
    """Give up on a locked database, for which Python's backup would wait for ever."""
    if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        raise sqlite3.OperationalError("database is locked")


def _name_to_keep_by(database: sqlite3.Connection) -> str | None:
    """Return a free name for the layer that has our name, or None if there is no such layer or nobody edited it."""
    tables = {
        name.lower(): rest
        for name, *rest in database.execute("SELECT table_name, data_type, description FROM gpkg_contents")
    }
    if OUR_LAYER not in tables:
        return None
    kind, description = tables[OUR_LAYER]
    if kind != "features":
        raise sqlite3.DatabaseError(f"its table {OUR_LAYER} is no map layer")
    _, mark, checksum = (description or "").rpartition(_MARK)
    columns = {row[1] for row in database.execute(f"PRAGMA table_info({OUR_LAYER})")}
    # Release 0.1 left no checksum, so its layers are known by their columns.
    is_unedited = (checksum == _checksum(database)) if mark else (columns >= _OUR_COLUMNS)
    if is_unedited:
        return None
    names = (f"{OUR_LAYER}_kept{number if number > 1 else ''}" for number in itertools.count(1))
    return next(name for name in names if name not in tables)


def _copy_layer(path: Path, name: str) -> None:
    import pyogrio.raw
    from arro3.core import Table

    with silencing(UserWarning, RuntimeWarning):
        with pyogrio.raw.open_arrow(path, layer=OUR_LAYER) as (about, stream):
            table = Table.from_arrow(stream)
        shape = {key: about[key] for key in ("geometry_name", "geometry_type", "crs")}
        try:
            pyogrio.raw.write_arrow(table, path, layer=name, driver="GPKG", **shape)
        except RuntimeError as error:
            raise OSError(first_line(error)) from error


def _mark(path: Path) -> None:
    try:
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(
                "UPDATE gpkg_contents SET description = ltrim(coalesce(description, '') || ?, '. ') "
                "WHERE table_name = ?",
                (f". {_MARK}{_checksum(database)}", OUR_LAYER),
            )
    except sqlite3.Error as error:
        raise OSError(first_line(error)) from error


def _checksum(database: sqlite3.Connection) -> str:
    digest = hashlib.sha256()
    for row in database.execute(f"SELECT * FROM {OUR_LAYER}"):
        digest.update(repr(row).encode())
    return digest.hexdigest()[:16]
