"""Takes each input from its plan to its output, and lets no bad file stop the others."""

import os
import sqlite3
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from fressdet.batch.destination import Destination, Result
from fressdet.batch.inputs import Input
from fressdet.batch.journal import Journal
from fressdet.batch.workers import Collect, Workers
from fressdet.detections import Detections
from fressdet.errors import FressDetError, InputError, first_line
from fressdet.files import write_atomically
from fressdet.outputs.features import to_features
from fressdet.outputs.picture import preview
from fressdet.pipeline.options import Options
from fressdet.pipeline.scan import Scan
from fressdet.pipeline.tiling import Tile
from fressdet.raster.listing import with_companions
from fressdet.raster.opening import open_source


class Reporter(NamedTuple):
    say: Callable[[str], None]
    progress: Callable[[float, str], None]


@dataclass
class Summary:
    finished: int = 0
    boxes: int = 0
    tiles_run: int = 0
    tiles_resumed: int = 0
    inputs_resumed: int = 0
    failures: list[str] = field(default_factory=list)


@dataclass
class _Task:
    """An input that is under way."""

    number: int
    item: Input
    files: tuple[str, ...]
    scan: Scan
    tiles_left: int
    failure: InputError | None = None


@dataclass
class Job:
    inputs: Sequence[Input]
    companions: Sequence[str]
    options: Options
    destination: Destination
    with_preview: bool
    workers: Workers
    journal: Journal
    reporter: Reporter
    summary: Summary = field(default_factory=Summary)
    _merged: list[Result] = field(default_factory=list)

    def run(self) -> None:
        started: deque[tuple[_Task, list[Tile], Collect]] = deque()
        for task, tiles in self._blocks():
            started.append((task, tiles, list if task.failure else self.workers.start(task.files, task.scan, tiles)))
            while len(started) >= self.workers.capacity():
                self._collect(*started.popleft())
        while started:
            self._collect(*started.popleft())
        if self._merged:
            self.destination.write(self._merged)

    def _blocks(self) -> Iterator[tuple[_Task, list[Tile]]]:
        for number, item in enumerate(self.inputs):
            try:
                with _blaming(item):
                    files = item.files if len(item.files) > 1 else with_companions(item.files[0], self.companions)
                    scan = self._plan(item, files)
            except InputError as error:
                self._fail(error)
                continue
            if scan:
                finished = self.journal.finished_tiles(item.name)
                self.summary.tiles_resumed += len(finished)
                tiles = [tile for tile in scan.grid if (tile.row, tile.col) not in finished]
                size = self.workers.block_size
                task = _Task(number, item, files, scan, len(tiles))
                for start in range(0, max(len(tiles), 1), size):  # an empty block still finishes its input
                    yield task, tiles[start : start + size]

    def _plan(self, item: Input, files: tuple[str, ...]) -> Scan | None:
        """None if an earlier run finished it."""
        source = open_source(files, self.options.axes, self.options.crs)
        try:
            changed, stored = self.journal.begin_input(item.name, [source.rows, source.cols, _stamps(source.files())])
            if changed:
                self.reporter.say(f"{item.name}: has changed since the last run, so it starts afresh")
            if not (stored and stored["stamps"] == _stamps(self._outputs(item))):
                return Scan(self.workers.spec, source, self.options)
        except InputError:
            source.close()
            raise
        source.close()
        self.summary.inputs_resumed += 1
        self._count(stored["boxes"], stored["warnings"])
        return None

    def _collect(self, task: _Task, tiles: list[Tile], collect: Collect) -> None:
        try:
            with _blaming(task.item):
                results = collect()
            for tile, result in zip(tiles, results, strict=False):
                self.journal.add(task.item.name, tile, result)
                self.summary.tiles_run += 1
        except InputError as error:
            task.failure = task.failure or error
        task.tiles_left -= len(tiles)
        self.reporter.progress(
            (task.number + 1 - task.tiles_left / len(task.scan.grid)) / len(self.inputs), task.item.stem
        )
        if task.tiles_left:
            return
        try:
            if task.failure:
                raise task.failure
            with _blaming(task.item):
                self._finish(task.item, task.scan)
        except InputError as error:
            self._fail(error)
        finally:
            task.scan.image.source.close()

    def _finish(self, item: Input, scan: Scan) -> None:
        source, destination, result_of = scan.image.source, self.destination, partial(self.journal.result, item.name)
        boxes = 0

        def batches() -> Iterator[Detections]:
            nonlocal boxes
            boxes = 0
            for found in scan.merge(lru_cache(16)(result_of)):
                boxes += len(found)
                yield found

        result = Result(item, source, scan.warnings(map(result_of, scan.grid)), batches)
        if destination.merged:
            # A rehearsal, so that a fault of this input cannot stop the layer that all share.
            first = self._merged[0].source if self._merged else source
            destination.check_fits(source, first)
            for found in batches():
                to_features(found, destination.layer_of(first))
        else:
            destination.write([result])
        if self.with_preview:
            write_atomically(destination.preview_of(item), preview(source, scan.image.choice, batches()))
        if destination.merged:
            self._merged.append(result)
        else:
            self.journal.finish_input(
                item.name, {"stamps": _stamps(self._outputs(item)), "boxes": boxes, "warnings": result.warnings}
            )
        self._count(boxes, result.warnings)

    def _outputs(self, item: Input) -> list[Path | None]:
        return [self.destination.file_of(item), *[self.destination.preview_of(item)] * self.with_preview]

    def _count(self, boxes: int, warnings: Sequence[str]) -> None:
        self.summary.finished += 1
        self.summary.boxes += boxes
        for warning in warnings:
            self.reporter.say(f"warning: {warning}")

    def _fail(self, error: InputError) -> None:
        self.summary.failures.append(str(error))


@contextmanager
def _blaming(item: Input) -> Iterator[None]:
    """Whatever else an odd file makes a library raise, it fails that file alone."""
    try:
        yield
    except (FressDetError, sqlite3.Error, BrokenPipeError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {first_line(error)}"
        raise InputError(
            f"{item.name}: failed unexpectedly ({cause}); try a smaller --tile, or report it with the file"
        ) from error


def _stamps(files: Sequence[str | Path | None]) -> list[Any]:
    """What tells that a local file has changed."""
    stamps: list[Any] = []
    for file in filter(None, files):
        status = os.stat(file) if os.path.exists(file) else None
        stamps.append([os.path.basename(file), status and status.st_size, status and status.st_mtime_ns])
    return stamps
