"""Rows that wait for the rest of their layer."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import shapely

from fressdet.outputs.layer import Features
from fressdet.storage.files import cannot_write

_MOST_BYTES_IN_MEMORY = 1 << 20


class Spool:
    """Keeps batches of rows in a file with no name beside `path`, or in the temporary folder, once they are many."""

    def __init__(self, path: Path | None) -> None:
        self._blamed = path or Path(tempfile.gettempdir())
        folder = str(path.parent) if path else None
        self._file = tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY, dir=folder)  # noqa: SIM115
        self._end = 0

    def store(self, batch: Features) -> int:
        """Return the batch's place, by which to `load` it."""
        place, stored = self._end, pickle.dumps((shapely.to_wkb(batch.shapes), batch.columns))
        with self._at(place):
            self._end += self._file.write(stored)
            self._file.flush()
        return place

    def load(self, places: Iterable[int]) -> Iterator[Features]:
        for place in places:
            with self._at(place):
                shapes, columns = pickle.load(self._file)
            yield Features(shapely.from_wkb(shapes), columns)

    def close(self) -> None:
        with suppress(OSError):  # a write that failed is tried again here
            self._file.close()

    @contextmanager
    def _at(self, place: int) -> Iterator[None]:
        try:
            self._file.seek(place)
            yield
        except OSError as error:
            raise cannot_write(self._blamed, error) from error
