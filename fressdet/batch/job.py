"""Takes each input from its plan to its output, and lets no bad file stop the others."""

import sqlite3
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

from fressdet.batch.destination import Destination, Result
from fressdet.batch.inputs import MOSAIC, Input
from fressdet.batch.journal import Journal
from fressdet.batch.overlaps import Overlaps
from fressdet.batch.resuming import record_members, resume_mosaic, stamps
from fressdet.batch.workers import Collect, Workers, unexpected
from fressdet.detections import Detections
from fressdet.errors import FressDetError, InputError
from fressdet.outputs.label_text import LABEL_FORMATS
from fressdet.outputs.picture import preview
from fressdet.pipeline.options import Options
from fressdet.pipeline.region import Region
from fressdet.pipeline.scan import Scan
from fressdet.pipeline.tiling import Tile
from fressdet.pipeline.view import hints_for, join_for
from fressdet.publishing import write_keeping_edits
from fressdet.raster.paths import with_companions
from fressdet.raster.reader import open_with
from fressdet.raster.source import Source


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


class _Plan(NamedTuple):
    """How to run one input. It holds all that differs between a file and a mosaic, once it has been planned."""

    scan: Scan
    files: tuple[str, ...] = ()  # for a worker to open; a mosaic knows its own
    images: int = 1  # that it counts as in the summary
    after_block: Callable[[], None] = lambda: None


@dataclass
class _Task:
    """An input that is under way."""

    share: tuple[float, float]  # of the whole job: where it starts, and how much it is
    item: Input
    plan: _Plan
    tiles_left: int
    failure: InputError | None = None


@dataclass
class Job:
    inputs: Sequence[Input]
    companions: Sequence[str]
    options: Options
    region: Region
    destination: Destination
    with_preview: bool
    workers: Workers
    journal: Journal
    reporter: Reporter
    summary: Summary = field(default_factory=Summary)
    _merged: list[Result] = field(default_factory=list)
    _overlaps: Overlaps = field(default_factory=Overlaps)

    def run(self) -> None:
        """Run every input, and count it in `summary`. A fault of one input is noted there too, and not raised."""
        self._check_region()
        started: deque[tuple[_Task, list[Tile], Collect]] = deque()
        for task, tiles in self._blocks():
            started.append((task, tiles, self._start(task, tiles)))
            while len(started) >= self.workers.capacity():
                self._collect(*started.popleft())
        while started:
            self._collect(*started.popleft())
        self._warn(self._overlaps.warning())
        if self._merged:
            self._warn(self.destination.write(self._merged))

    def _check_region(self) -> None:
        """An area that misses everything is a mistake, and an empty layer must not replace an earlier result."""
        missed = False
        for item in self.inputs if self.region.areas else ():
            with suppress(InputError), _blaming(item), closing(self._open(item)) as source:  # it fails in its turn
                if not self.region.misses(source, self.region.in_pixels(source)):
                    return
                missed = True
        if missed and self.region.area:
            raise InputError(self.region.miss_message("every raster"))
        self._warn(self.region.miss_message("every raster") if missed else None)

    def _files(self, item: Input) -> tuple[str, ...]:
        return item.files if len(item.files) > 1 else with_companions(item.files[0], self.companions)

    def _open(self, item: Input) -> Source:
        return open_with(self._files(item), hints_for(self.workers.spec, self.options))

    def _blocks(self) -> Iterator[tuple[_Task, list[Tile]]]:
        items, plan_of = ([MOSAIC], self._plan_mosaic) if self.options.mosaic else (self.inputs, self._plan_file)
        for number, item in enumerate(items):
            try:
                with _blaming(item):
                    plan = plan_of(item)
            except InputError as error:
                self._fail(error)
                continue
            if plan:
                scan, finished = plan.scan, self.journal.finished_tiles(item.name)
                tiles = [tile for tile in scan.tiles if (tile.row, tile.col) not in finished]
                self.summary.tiles_resumed += len(scan.tiles) - len(tiles)
                scan.begin(tiles, self.workers.wants_one_shape)
                size = self.workers.block_size
                task = _Task((number / len(items), 1 / len(items)), item, plan, len(tiles))
                for start in range(0, max(len(tiles), 1), size):  # an empty block still finishes its input
                    yield task, tiles[start : start + size]

    def _plan_file(self, item: Input) -> _Plan | None:
        """Return None if an earlier run finished it."""
        source = self._open(item)
        try:
            self.destination.check_spares(item, source.files(), self.region.areas)
            self.destination.layer_of(source)  # a format that cannot hold its boxes says so before the work
            if len(self.inputs) > 1 and self.destination.form not in LABEL_FORMATS:
                self._overlaps.add(source)
            changed, stored = self.journal.begin_input(item.name, [source.rows, source.cols, stamps(source.files())])
            if changed:
                self.reporter.say(f"{item.name}: has changed since the last run, so it starts afresh")
            if not (stored and stored["stamps"] == stamps(self._outputs(item))):
                return _Plan(Scan(self.workers.spec, source, self.options, self.region), self._files(item))
        except FressDetError:
            source.close()
            raise
        source.close()
        self.summary.inputs_resumed += 1
        self._count(1, stored["boxes"], stored["warnings"])
        return None

    def _plan_mosaic(self, whole: Input) -> _Plan | None:
        """Return None if no file can be joined."""
        inputs = []
        for item in self.inputs:
            try:
                inputs.append(self._files(item))
            except InputError as error:
                self._fail(error)
        mosaic, refusals = join_for(self.workers.spec, inputs, self.options)
        self.summary.failures += map(str, refusals)
        if mosaic is None:
            return None
        self.destination.check_spares(whole, mosaic.files(), self.region.areas)
        scan = Scan(self.workers.spec, mosaic, self.options, self.region)
        mosaic.failures.clear()  # planning only samples; a tile that needs the damaged part will meet it again
        if change := resume_mosaic(self.journal, whole.name, mosaic, scan):
            self.reporter.say(change)

        def note_failed_members() -> None:
            if new := [failure for failure in list(mosaic.failures.values()) if failure not in self.summary.failures]:
                self.summary.failures += new
                record_members(self.journal, whole.name, mosaic)

        return _Plan(scan, images=len(mosaic.layout.members), after_block=note_failed_members)

    def _start(self, task: _Task, tiles: list[Tile]) -> Collect:
        if task.failure or not tiles:
            return list
        return self.workers.start(task.plan.files, task.plan.scan, tiles)

    def _collect(self, task: _Task, tiles: list[Tile], collect: Collect) -> None:
        scan = task.plan.scan
        try:
            with _blaming(task.item):
                results = collect()
            task.plan.after_block()
            for tile, result in zip(tiles, results, strict=False):
                self.journal.add(task.item.name, tile, result)
                self.summary.tiles_run += 1
        except InputError as error:
            task.failure = task.failure or error
        task.tiles_left -= len(tiles)
        start, size = task.share
        self.reporter.progress(start + size * (1 - task.tiles_left / max(len(scan.tiles), 1)), task.item.stem)
        if task.tiles_left:
            return
        try:
            if task.failure:
                raise task.failure
            with _blaming(task.item):
                self._finish(task.item, task.plan)
        except InputError as error:
            self._fail(error)
        finally:
            scan.image.source.close()

    def _finish(self, item: Input, plan: _Plan) -> None:
        scan = plan.scan
        source, destination, result_of = scan.image.source, self.destination, partial(self.journal.result, item.name)
        boxes = 0

        def batches() -> Iterator[Detections]:
            nonlocal boxes
            boxes = 0
            for found in scan.merge(lru_cache(16)(result_of)):
                boxes += len(found)
                yield found

        result = Result(item, source, scan.warnings(map(result_of, scan.tiles)), batches)
        if destination.merged:
            # A rehearsal, so that a fault of this input cannot stop the layer that all share.
            first = self._merged[0].source if self._merged else source
            destination.check_fits(source, first)
            deque(result.rows(destination.layer_of(first)), maxlen=0)
        else:
            self._warn(destination.write([result]))
        if self.with_preview:
            self._warn(write_keeping_edits(destination.preview_of(item), preview(source, scan.image.choice, batches())))
        if destination.merged:
            self._merged.append(result)
        else:
            self.journal.finish_input(
                item.name, {"stamps": stamps(self._outputs(item)), "boxes": boxes, "warnings": result.warnings}
            )
        self._count(plan.images, boxes, result.warnings)

    def _outputs(self, item: Input) -> list[Path | None]:
        return [self.destination.file_of(item), *[self.destination.preview_of(item)] * self.with_preview]

    def _count(self, images: int, boxes: int, warnings: Sequence[str]) -> None:
        self.summary.finished += images
        self.summary.boxes += boxes
        for warning in warnings:
            self._warn(warning)

    def _warn(self, warning: str | None) -> None:
        if warning:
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
        raise unexpected(item.name, error) from error
