"""A training run: the loop, its schedule and its validations."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fressdet import __version__
from fressdet.data.sample import Sample
from fressdet.data.training_look import training_look
from fressdet.data.versions import images_digest, labels_digest
from fressdet.errors import FressDetError
from fressdet.model.checkpoint import Checkpoint, save_checkpoint
from fressdet.model.parameters import Weights
from fressdet.model.spec import ModelSpec
from fressdet.raster.window import Window
from fressdet.training.crops import CropSampler
from fressdet.training.distributed import ProcessGroup
from fressdet.training.feed import Feed, ForkedFeed, workers_for
from fressdet.training.learner import Learner
from fressdet.training.loss import LOSSES
from fressdet.training.plan import Plan, in_models_pixels
from fressdet.training.run_folder import RunFolder, RunState, require_same_settings
from fressdet.training.start import as_candidate, in_spelling_of
from fressdet.training.teacher import Rehearsal, Teacher
from fressdet.training.transfer import transfer
from fressdet.training.validation import validate
from fressdet.variants.build import build_network

_SAVE_SECONDS = 60
_LONGEST_WARMUP = 0.15  # of the run, which is what the paper's 3 epochs are of its 20
_VALIDATION_SHARE = 0.1  # of a timed run, beyond which validations are skipped
_PROBE_SIZE = 128
_STEPS_A_MINUTE = 100  # roughly, on one core with a teacher
_MISTAKES, _TEACHER = "mistakes", "teacher/"  # their names among the last checkpoint's tensors


class Trainer:
    def __init__(
        self, plan: Plan, folder: RunFolder, processes: ProcessGroup, stored: Checkpoint | None = None
    ) -> None:
        """`stored` is the last checkpoint of the run to continue."""
        self._plan, self._folder, self._processes = plan, folder, processes
        self._recipe = recipe = plan.recipe
        settings = _settings(plan, processes)
        torch.manual_seed(recipe.seed)
        if stored:
            self._spec, self.state = stored.spec, RunState.of(stored)
            require_same_settings(self.state, settings, folder.last)
            self.state.minutes = plan.minutes or self.state.minutes
            self.state.epochs = plan.epochs or self.state.epochs
            self._learner = Learner(build_network(stored.spec, stored.weights), recipe, processes)
            self._learner.restore(stored.training_tensors)
        else:
            self._spec, self.state = _with_look(plan), RunState(plan.minutes, plan.epochs, settings=settings)
            self.state.loss_sums = [0.0] * len(LOSSES)
            network = build_network(plan.spec)
            if plan.start:
                weights = transfer(in_spelling_of(plan.spec, plan.start), plan.spec, network.weights())
                network = build_network(plan.spec, weights)
            self._learner = Learner(network, recipe, processes)
        self._teacher, rehearsal = None, None
        if plan.kept:
            self._teacher = Teacher(self._spec, _teachers_weights(plan, stored), plan.kept, processes.device)
            self._learner.hold_steady()
            if recipe.crops and (showing := self._teacher.its_objects(plan.train)):  # whole images show them anyway
                rehearsal = Rehearsal(in_models_pixels(showing, self._spec.pixel_sizes), self._spec, recipe)
        self._sampler = CropSampler(plan.resized_train, self._spec, recipe)
        if stored and _MISTAKES in stored.training_tensors:
            self._sampler.mistakes = stored.training_tensors[_MISTAKES]
        feed, workers = Feed(self._sampler, rehearsal, processes.rank), workers_for(processes.device, processes.cores)
        self._feed = ForkedFeed(feed, workers) if workers else feed
        self._steps_an_epoch = self._sampler.steps_an_epoch / processes.size
        # A time limit alone sets the length of the run, unless the recipe has a length of its own.
        epochs = self.state.epochs or recipe.epochs or (math.inf if self.state.minutes else recipe.PAPER_EPOCHS)
        self._steps = float(np.ceil(epochs * self._steps_an_epoch))
        self._probe = _probe(plan.val, self._spec)
        self._criterion = "f_score" if plan.dataset.point_radius else "ap"

    def progress(self) -> float:
        state = self.state
        return min(max(state.step / self._steps, state.seconds / 60 / state.minutes if state.minutes else 0), 1)

    def start_is_best(self) -> bool:
        """Whether no validation has beaten that of the starting model."""
        return bool(self.state.log) and self._best_row()["step"] == 0

    def _best_row(self) -> dict[str, float]:
        """Of equals the latest is best, but the starting model must be beaten."""
        return max(self.state.log, key=lambda row: (row[self._criterion], row["step"] == 0, row["step"]))

    def run(self, report: Callable[[float | None], None] = lambda _: None) -> None:
        """Train to the end. `report` gets the loss after each step, and None once the starting model is scored."""
        if self._processes.leads:
            self._folder.write_settings(
                self.state,
                dataset=str(self._plan.dataset.file),
                architecture=self._spec.architecture,
                version=__version__,
                device=str(self._processes.device),
                precision=str(self._learner.precision or torch.float32),
                kernels=self._learner.kernels,
            )
            if self.state.step:
                if not self._folder.has_logged(self.state.step):  # the run was killed before it could
                    self._publish()
            elif not self._folder.best.exists():
                self.state.log.clear()
                # A corrected layer's held-out boxes are few, and mostly the start's own, so it would win unfairly.
                if not self._plan.add_classes and (start := as_candidate(self._plan.start, self._spec)):
                    self._validate_start(start)
                    report(None)
        if self._teacher and self.progress() < 1:
            steps = min(self._steps, _STEPS_A_MINUTE * (self.state.minutes or math.inf))
            self._teacher.dream(steps, self._learner.kernels, (self._recipe.seed, self._processes.rank))
        with closing(self._feed):
            self._loop(report)

    def _loop(self, report: Callable[[float], None]) -> None:
        state, processes = self.state, self._processes
        started = saved = clock = time.monotonic()
        validating = 0.0
        while (progress := self.progress()) < 1:
            warmup_steps = max(self._recipe.warmup_epochs * self._steps_an_epoch, 1)
            rate = self._learner.schedule(progress, max(progress / _LONGEST_WARMUP, (state.step + 1) / warmup_steps))
            losses = self._step()
            state.step += 1
            state.loss_sums = [total + loss for total, loss in zip(state.loss_sums, losses, strict=True)]
            previous, clock = clock, time.monotonic()
            state.seconds = processes.agree(state.seconds + clock - previous)
            if not processes.leads:
                continue
            due = int(self.progress() * self._recipe.validations) > int(progress * self._recipe.validations)
            due &= not state.minutes or validating <= _VALIDATION_SHARE * (clock - started)
            if due or self.progress() == 1:
                self._validate(rate)
                validating += time.monotonic() - clock
                saved = clock
            elif clock - saved > _SAVE_SECONDS:
                self._save_last()
                saved = clock
            report(sum(losses))

    def _step(self) -> list[float]:
        step = self.state.step
        batch = self._feed.batch(step, self.progress())
        if self._teacher:
            batch = self._teacher.with_dreams(batch, (self._recipe.seed, step, self._processes.rank))
            batch = self._teacher.teach(batch, self._learner.kernels)
        try:
            with self._teacher.restraining(self._learner.network, step) if self._teacher else nullcontext():
                loss = self._learner.learn(batch, step)
        except FloatingPointError:
            raise FressDetError(
                f"{self._folder.path}: the loss or its gradient is not finite at step {step + 1}, which no checkpoint "
                "holds; lower the recipe's learning_rate, or declare the images' nodata value"
            ) from None
        self._feed.note(loss.score_errors)
        return loss.terms.tolist()

    def _checkpoint(self) -> Checkpoint:
        return Checkpoint(self._spec, self._learner.average.weights(), self._probe)

    def _save_last(self) -> None:
        tensors = self._learner.state() | {_MISTAKES: self._sampler.mistakes}
        if self._teacher:
            tensors |= {_TEACHER + name: value for name, value in self._teacher.checkpoint.weights.items()}
        last = replace(self._checkpoint(), training_tensors=tensors, training_state=asdict(self.state))
        save_checkpoint(last, self._folder.last)

    def _validate_start(self, start: Checkpoint) -> None:
        """The starting model is the first `best`, so that fine-tuning never ends on a worse one."""
        spec, figures = validate(start, self._plan, self._processes.device, keep_confidence=True)
        probe = _probe(self._plan.val, spec) if start.probe is None else start.probe
        self.state.log.append({"step": 0, "epoch": 0, "minutes": 0, **figures})
        self._save_last()
        save_checkpoint(replace(start, spec=spec, probe=probe), self._folder.best)

    def _validate(self, rate: float) -> None:
        state = self.state
        self._spec, figures = validate(self._checkpoint(), self._plan, self._processes.device)
        steps = state.step - (state.log[-1]["step"] if state.log else 0)
        losses = {name: total / steps for name, total in zip(LOSSES, state.loss_sums, strict=True)}
        when = {"step": state.step, "epoch": state.step / self._steps_an_epoch, "minutes": state.seconds / 60}
        state.log.append({**when, "learning_rate": rate, **losses, **figures})
        state.loss_sums = [0.0] * len(LOSSES)
        self._save_last()
        self._publish()

    def _publish(self) -> None:
        """Write what follows from the last checkpoint. That comes first, so that a run resumes from any moment."""
        log = self.state.log
        if log and log[-1]["step"] == self.state.step:
            if self._best_row() is log[-1]:
                save_checkpoint(self._checkpoint(), self._folder.best)
            self._folder.write_log(log)


def _with_look(plan: Plan) -> ModelSpec:
    """A model that only gains classes keeps its own, since a few new images say less of what it can bear."""
    if plan.add_classes:
        return plan.spec
    val = in_models_pixels(plan.val, plan.spec.pixel_sizes)
    return replace(plan.spec, look=training_look(plan.resized_train, val, plan.spec, plan.recipe))


def _settings(plan: Plan, processes: ProcessGroup) -> dict[str, Any]:
    """What must stay the same for a run to resume."""
    samples = [*plan.train, *plan.val]
    return asdict(plan.recipe) | {
        "classes": plan.spec.classes,
        "kept_classes": [plan.spec.classes[class_id] for class_id in plan.kept],
        "bands": len(plan.train[0].choice.data),
        "images": len(plan.train),
        "objects": sum(len(sample.truth) for sample in plan.train),
        "processes": processes.size,
        "labels_digest": labels_digest(samples),
        "images_digest": images_digest(samples),
    }


def _teachers_weights(plan: Plan, stored: Checkpoint | None) -> Weights:
    if stored is None:
        return plan.start.weights if plan.start else {}
    tensors = stored.training_tensors
    return {name.removeprefix(_TEACHER): value for name, value in tensors.items() if name.startswith(_TEACHER)}


def _probe(samples: Sequence[Sample], spec: ModelSpec) -> NDArray[np.float32]:
    """A small real tile around an object, for every export of this model to be checked on."""
    sample = max(samples, key=lambda sample: len(sample.truth))
    x, y = sample.truth.boxes[0, :2] if len(sample.truth) else (0, 0)
    with sample.open(spec.zoom, spec.reflectance) as image:
        top, left = (
            max(min(int(centre * spec.zoom) - _PROBE_SIZE // 2, size - _PROBE_SIZE), 0)
            for centre, size in ((y, image.rows), (x, image.cols))
        )
        return image.read(Window(top, left, _PROBE_SIZE, _PROBE_SIZE), spec.fill).pixels
