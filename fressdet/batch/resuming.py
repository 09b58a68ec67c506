"""What of an earlier run still holds: the inputs that have not changed, and the tiles that they gave."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fressdet.batch.journal import Journal
from fressdet.pipeline.scan import Scan
from fressdet.raster.mosaic import MosaicSource

_RIM = 64  # pixels beyond a tile, more than resampling reads


def stamps(files: Sequence[str | Path | None]) -> list[Any]:
    """Return what tells that a local file has changed."""
    marks: list[Any] = []
    for file in filter(None, files):
        status = os.stat(file) if os.path.exists(file) else None
        marks.append([os.path.basename(file), status and status.st_size, status and status.st_mtime_ns])
    return marks


def resume_mosaic(journal: Journal, name: str, mosaic: MosaicSource, scan: Scan) -> str | None:
    """Drop the stored tiles that lie on a file that is new, gone or changed. Returns what to tell the user."""
    grid = [[span[:2] for span in spans[:2]] for spans in (scan.grid.down, scan.grid.across)]
    fingerprint = [mosaic.rows, mosaic.cols, mosaic.layout.georeference.affine, grid, repr(scan.image.values)]
    has_changed, before = journal.begin_input(name, fingerprint)
    now = record_members(journal, name, mosaic)
    if has_changed:
        return "the mosaic has changed since the last run, so it starts afresh"
    changed = [
        entry[0] for one, other in ((before or now, now), (now, before or now)) for key, entry in one.items()
        if other.get(key) != entry
    ]  # fmt: skip
    if not changed:
        return None
    across, down = np.diag(scan.image.to_stored)
    edges = np.array(changed) / (down, across, down, across) + np.array([-_RIM, -_RIM, _RIM, _RIM])
    journal.drop_tiles(name, scan.grid.over(edges.astype(np.int64)))
    return "some files of the mosaic have changed since the last run, so their tiles run again"


def record_members(journal: Journal, name: str, mosaic: MosaicSource) -> dict[str, Any]:
    """Store where each file lies and its stamps. One that has failed is left out, so the next run tries it again."""
    members = {
        member.name: [list(member.window.edges), stamps(member.reads)]
        for member in mosaic.layout.members
        if member.name not in mosaic.failures
    }
    journal.annotate_input(name, members)
    return members
