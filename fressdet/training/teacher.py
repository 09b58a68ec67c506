"""`--add-classes`: the starting model teaches the classes that the labels leave out (Li and Hoiem, 2016)."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from numpy.random import default_rng

from fressdet.data.crop import Crop
from fressdet.data.recipe import Recipe
from fressdet.data.sample import Sample
from fressdet.evaluation.predict import predict
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.parameters import Weights
from fressdet.model.spec import ModelSpec
from fressdet.network.fused.library import native_kernels
from fressdet.training.batch import Batch
from fressdet.training.crops import CropSampler
from fressdet.training.dreams import Dreams
from fressdet.training.validation import runner_of
from fressdet.variants.build import build_network

_MOST_SEARCHED = 40e6  # pixels of the training ground, after zoom
_REHEARSED = 0.5  # crops for each of the labels' own
_CROPS_FOR_A_SHEET = 3  # of dreams
_STEPS_FOR_A_DREAM = 5  # a short run forgets little, and should not wait long for them
_SHARED_STEP, _CLASS_STEP, _NEW_STEP = 0.7, 1.2, 10.0  # times the recipe's
_BOLD_STEPS = 150  # later ones shrink, since their noise adds up as the root of their number


class Rehearsal(CropSampler):
    """More crops for each step, of the places where the teacher finds the kept classes.

    They come on top of the labels' own crops, since a car park would otherwise crowd out a new class.
    """

    def __init__(self, samples: Sequence[Sample], spec: ModelSpec, recipe: Recipe) -> None:
        super().__init__(samples, spec, replace(recipe, balance=True, object_share=1.0, seed=recipe.seed + 1))

    def crops(self, step: int, rank: int = 0, progress: float = 0.0) -> list[Crop]:
        """Their boxes are left out, since the teacher's scores say more than those."""
        crops = super().crops(step, rank, progress)
        return [_without_targets(crop) for crop in crops[: math.ceil(_REHEARSED * len(crops))]]


def _without_targets(crop: Crop) -> Crop:
    return replace(crop, truth=crop.truth[~crop.is_target], is_target=crop.is_target[~crop.is_target])


class Teacher:
    """The start's classes come first among the run's. `kept` are those of them that the labels leave out."""

    def __init__(self, spec: ModelSpec, weights: Weights, kept: Sequence[int], device: torch.device) -> None:
        known = len(next(value for name, value in weights.items() if name.endswith("class_readout.bias")))
        self.checkpoint = Checkpoint(replace(spec, classes=spec.classes[:known]), weights)
        self._network = build_network(self.checkpoint.spec, weights).to(device).eval().requires_grad_(False)
        self._kept, self._device = torch.tensor(kept), device
        self._dreams: Dreams | None = None

    def its_objects(self, samples: Sequence[Sample]) -> list[Sample]:
        """Return the samples in which it finds a kept class, with those boxes as their truth and the labels ignored."""
        spec, runner = self.checkpoint.spec, runner_of(self.checkpoint, self._device)
        step = math.ceil(sum(sample.ground.area for sample in samples) * spec.zoom**2 / _MOST_SEARCHED)
        showing = []
        for sample in samples[::step]:
            found, _ = predict(runner, sample, conf=spec.confidence / 2)
            if len(found := found[np.isin(found.class_ids, self._kept)]):
                showing.append(replace(sample, truth=found, ignored=np.vstack([sample.ignored, sample.truth.boxes])))
        return showing

    def dream(self, steps: float, kernels: str | None, seed: Sequence[int]) -> None:
        """Make pictures of the kept classes, for a run of about so many steps."""
        if steps >= _STEPS_FOR_A_DREAM:
            with native_kernels(kernels):
                self._dreams = Dreams(self._network, self._kept, steps / _STEPS_FOR_A_DREAM, default_rng(seed))

    def with_dreams(self, batch: Batch, seed: Sequence[int]) -> Batch:
        if not self._dreams:
            return batch
        crops, _, rows, cols = batch.pixels.shape
        sheets = self._dreams.sheets(max(1, crops // _CROPS_FOR_A_SHEET), rows, cols, default_rng(seed))
        return batch.with_background(sheets)

    @contextmanager
    def restraining(self, student: torch.nn.Module, steps_taken: int) -> Iterator[None]:
        """Scale the step that is taken inside: least for what the kept classes rest on, and most for what is new.

        Teaching holds the network only on what it is shown. Small steps keep the rest of what it knows.
        """
        parameters = dict(student.named_parameters())
        before = [parameter.detach().clone() for parameter in parameters.values()]
        shrinking = math.sqrt(_BOLD_STEPS / max(steps_taken, _BOLD_STEPS))
        yield
        with torch.no_grad():
            for (name, parameter), old in zip(parameters.items(), before, strict=True):
                step = (parameter - old) * shrinking * (_CLASS_STEP if ".class_" in name else _SHARED_STEP)
                if ".class_readout." in name:
                    step[len(self.checkpoint.spec.classes) :] *= _NEW_STEP / _CLASS_STEP
                parameter.copy_(old + step)

    @torch.no_grad()
    def teach(self, batch: Batch, kernels: str | None) -> Batch:
        """Return the batch with the teacher's answers."""
        with native_kernels(kernels):
            logits = self._network(batch.pixels.to(self._device))
        return batch._replace(
            kept=self._kept,
            kept_scores=logits.classes[..., self._kept].sigmoid(),
            kept_bins=logits.bins,
            kept_angles=logits.angles,
        )
