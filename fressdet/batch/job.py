"""Takes each input from its plan to its output, whatever its kind, and lets no bad one stop the others."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from typing import Any

from fressdet.batch.destination import Destination, Result
from fressdet.batch.inputs import Input
from fressdet.batch.journal import Journal
from fressdet.batch.merged_layer import MergedLayer
from fressdet.batch.overlaps import Overlaps
from fressdet.batch.report import Report, Row
from fressdet.batch.resuming import JournalStore
from fressdet.detections import Detections
from fressdet.errors import InputError, Notice, Remark, code_of
from fressdet.host.terminal import say, warn
from fressdet.kinds import kind_of
from fressdet.outputs.label_text import LABEL_FORMATS
from fressdet.pipeline.executor import Executor
from fressdet.plans.plan import NothingToRun, Plan, Request, blaming
from fressdet.plans.running import Run, run_plans
from fressdet.raster.version import stamps


@dataclass
class Job:
    """Runs `items`, and says in `report` what became of each. A fault of one input is noted there, and not raised.

    Attributes:
        strict: Fail an input that gets a warning.
        skips_existing: Count an input that an earlier job finished as skipped.
        trusts_outputs: Take a result that exists for finished, even if it was touched since.
    """

    items: Sequence[Input]
    request: Request
    destination: Destination
    executor: Executor
    journal: Journal
    report: Report
    progress: Callable[[float, str], None]
    strict: bool = False
    skips_existing: bool = False
    trusts_outputs: bool = False
    _merged: MergedLayer = field(init=False)
    _merged_rows: dict[str, Row] = field(default_factory=dict)  # for the report, once their layer is written
    _overlaps: Overlaps = field(default_factory=Overlaps)
    _planned: dict[str, Plan] = field(default_factory=dict)  # ahead of their turn
    _under_way: dict[str, Run] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._merged = MergedLayer(self.destination)

    def run(self) -> None:
        items, store = {item.name: item for item in self.items}, JournalStore(self.journal, say)
        places = {name: place for place, name in enumerate(items)}

        def show(run: Run) -> None:
            self.progress((places[run.name] + run.share) / len(items), items[run.name].stem)

        self._check_region()
        for run in run_plans(self._runs(), self.executor, store, show):
            item = items[run.name]
            try:
                with blaming(item.name), closing(self._under_way.pop(item.name)):
                    if run.error:
                        raise run.error
                    self._finish(item, run.plan)
            except InputError as error:
                self._fail(item, error, run.plan.failures)
        self.progress(1, "")
        self.report.tiles_resumed = store.tiles_resumed
        self._warn(self._overlaps.warning())
        if self._merged.parts:
            searched = [part.searched for part in self._merged.parts]
            self._warn(self._merged.write(self.request.record(self._merged_rows, self.report.failures, searched)))
            self.report.rows |= self._merged_rows

    def close(self) -> None:
        """Close the inputs that a stopped job had begun. The executor must be closed first."""
        for run in self._under_way.values():
            run.close()
        self._merged.close()

    def _plan(self, item: Input) -> Plan:
        return self._planned.pop(item.name, None) or kind_of(self.request.options).plan(self.request, item.members)

    def _check_region(self) -> None:
        """An area that misses everything is a mistake, and an empty layer must not replace an earlier result."""
        region, missed = self.request.region, False
        for item in self.items if region.areas else ():
            with suppress(InputError), blaming(item.name):  # it fails in its turn
                plan = self._plan(item)
                with closing(plan.source):
                    if not plan.is_missed():
                        self._planned[item.name] = plan
                        return
                missed = True
        if missed and region.area:
            raise InputError(region.miss_message("every raster"))
        self._warn(region.miss_message("every raster") if missed else None)

    def _runs(self) -> Iterator[Run]:
        for item in self.items:
            try:
                with blaming(item.name), ExitStack() as unless_it_runs:
                    plan = self._plan(item)
                    unless_it_runs.callback(plan.source.close)
                    self.destination.check_spares(item, plan.files(), self.request.region.areas)
                    self.destination.crs_of(plan.source)  # a format that cannot hold its boxes says so before the work
                    if self._was_finished(item, plan):
                        continue
                    unless_it_runs.pop_all()
            except InputError as error:
                self._fail(item, error, error.failures if isinstance(error, NothingToRun) else {})
            else:
                self._under_way[item.name] = Run(item.name, plan)
                yield self._under_way[item.name]

    def _was_finished(self, item: Input, plan: Plan) -> bool:
        """Count the input, if an earlier run wrote its result and neither has changed."""
        stored = self.journal.finished(item.name, plan.fingerprint())
        if not stored or self.destination.merged:
            return False
        now = stamps(self.destination.outputs_of(item))
        if stored["stamps"] != now and not (self.trusts_outputs and all(size is not None for _, size, _ in now)):
            return False
        warnings = _restored(stored)
        if self._passes(item, warnings):
            self.report.rows[item.name] = Row("skipped" if self.skips_existing else "done", stored["boxes"], warnings)
            self.report.inputs_resumed += not self.skips_existing
            for warning in () if self.skips_existing else warnings:
                warn(warning)
        return True

    def _finish(self, item: Input, plan: Plan) -> None:
        joined, destination, boxes = plan.join(), self.destination, Counter[str]()
        for name, error in plan.failures.items():
            self.report.fail(name, error)
        if not self._passes(item, joined.warnings, plan.failures):
            return

        def batches() -> Iterator[Detections]:
            boxes.clear()
            for found in joined.batches():
                boxes.update(found.columns.get("source", [item.name] * len(found)))
                yield found

        result = Result(item, plan.source, joined._replace(batches=batches))
        part = self._merged.part_of(result) if destination.merged else None
        if part is None:
            self._warn(destination.write(result, self.request.record(item.members, {}, [result.searched()])))
        self._warn(destination.write_preview(result))
        if len(self.items) > 1 and destination.form not in LABEL_FORMATS:
            self._overlaps.add(plan.source)
        for warning in joined.warnings:
            warn(warning)
        rows = {name: Row("done", boxes[name], joined.warnings) for name in item.members if name not in plan.failures}
        if part:
            self._merged.parts.append(part)
            self._merged_rows |= rows
        else:
            outputs = stamps(destination.outputs_of(item))
            self.journal.finish_input(item.name, {"stamps": outputs, "boxes": boxes.total()} | _stored(joined.warnings))
            self.report.rows |= rows

    def _passes(self, item: Input, warnings: Sequence[str], failures: dict[str, str] | None = None) -> bool:
        """Fail the input of a strict job if it has a warning."""
        serious = [warning for warning in warnings if self.strict and not isinstance(warning, Remark)]
        if serious:
            for warning in serious[1:]:
                warn(warning)
            self._fail(item, f"{serious[0]} (a warning, which --strict makes an error)", failures or {}, warnings)
        return not serious

    def _fail(self, item: Input, error: object, own: dict[str, str], warnings: Sequence[str] = ()) -> None:
        for name in item.members:
            self.report.fail(name, own.get(name, error), warnings)

    def _warn(self, warning: str | None) -> None:
        if warning:
            self.report.warnings.append(warning)
            warn(warning)


def _stored(warnings: Sequence[str]) -> dict[str, Any]:
    return {"warnings": warnings, "codes": [(code_of(text), isinstance(text, Remark)) for text in warnings]}


def _restored(stored: dict[str, Any]) -> list[str]:
    texts = stored["warnings"]
    codes = stored.get("codes") or [("other", False)] * len(texts)
    return [(Remark if is_remark else Notice)(code, text) for text, (code, is_remark) in zip(texts, codes, strict=True)]
