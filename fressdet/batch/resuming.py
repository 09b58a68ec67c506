"""What of an earlier run still holds: its settings, the inputs that have not changed, and the tiles that they gave."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from fressdet.batch.journal import Journal, still_holds
from fressdet.pipeline.tile_steps import TileResult
from fressdet.pipeline.tiling import Tile
from fressdet.plans.plan import Piece, Request
from fressdet.spelling import without_secrets

_RIM = 64  # pixels beyond a tile, more than resampling reads
# A job names its model by the file's hash. Release 0.2 had these bundled weights, by their id, in other files.
_EARLIER_FILES = {
    "3afe30bcdcbb": "14811fde44fb324c397829d45766ca9e424b98be8fac6b7cb90eec807f5f32fc",
    "062724ffc0e5": "47b04314c485b9c5ff78a2e10da7c708ddebbf0244d76c1b083e07e2e1586d43",
    "b0e52b138aad": "e99249bade2d7a6da5cfd942d04cba9f6b88afbd7cad16c3e79d60a75b5089b3",
}


def begin_job(journal: Journal, request: Request, model_digest: str, **others: Any) -> list[str]:
    """Store all that decides the boxes. Returns the settings that differ from the stopped job's, if there is one."""
    options, region = request.options, request.region
    settings = {"model": model_digest, **others, **asdict(options)}
    settings["nodata"] = None if options.nodata is None else repr(options.nodata)  # NaN never equals itself
    settings["dem"] = options.dem and without_secrets(str(options.dem))
    settings["resample"] = bool(options.resample)
    settings |= {name: area and area.digest() for name, area in region._asdict().items()}
    return journal.begin_job(settings, {"model": _EARLIER_FILES.get(request.spec.id, model_digest)})


class JournalStore:
    """Keeps the tiles of a job in its journal, and drops those whose pixels have changed."""

    def __init__(self, journal: Journal, say: Callable[[str], None]) -> None:
        self._journal, self._say = journal, say
        self.tiles_resumed = 0

    def tiles_left(self, piece: Piece) -> Sequence[Tile]:
        has_changed, before = self._journal.begin_input(piece.name, piece.fingerprint())
        if has_changed:
            self._say(f"{piece.name}: has changed since the last run, so it starts afresh")
        parts = piece.parts()
        self._journal.annotate_input(piece.name, parts or None)
        if parts and before:
            self._drop_changed(piece, before, parts)
        finished = self._journal.finished_tiles(piece.name)
        left = [tile for tile in piece.scan.tiles if (tile.row, tile.col) not in finished]
        self.tiles_resumed += len(piece.scan.tiles) - len(left)
        return left

    def add(self, name: str, tile: Tile, result: TileResult) -> None:
        self._journal.add(name, tile, result)

    def result(self, name: str, tile: Tile) -> TileResult:
        return self._journal.result(name, tile)

    def _drop_changed(self, piece: Piece, before: dict[str, list[Any]], now: dict[str, list[Any]]) -> None:
        """Drop the stored tiles that lie on a file that is new, gone or changed."""
        same = {name for name in before.keys() & now.keys() if still_holds(before[name], now[name])}
        changed = [part[0] for parts in (before, now) for name, part in parts.items() if name not in same]
        if changed:
            across, down = np.diag(piece.scan.image.to_stored)
            edges = np.array(changed) / (down, across, down, across) + np.array([-_RIM, -_RIM, _RIM, _RIM])
            self._journal.drop_tiles(piece.name, piece.scan.grid.over(edges.astype(np.int64)))
            self._say(f"some files of {piece.name} have changed since the last run, so their tiles run again")
