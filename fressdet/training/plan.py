"""Everything that is settled before a run starts. None of it needs PyTorch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

from fressdet.data import statistics
from fressdet.data.dataset_file import Dataset
from fressdet.data.labels.rules import plain_name
from fressdet.data.notes import Notes
from fressdet.data.recipe import Recipe
from fressdet.data.sample import SMALLEST_SIDE, Sample
from fressdet.errors import InputError, UsageError
from fressdet.model.architecture import Architecture, parse_architecture
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.spec import ModelSpec
from fressdet.spelling import option

_LONGEST_NORMALISED = 1.5  # the diagonal of an image, where coordinates from 0 to 1 were taken for pixels


@dataclass(frozen=True)
class Plan:
    dataset: Dataset
    recipe: Recipe
    train: Sequence[Sample]
    val: Sequence[Sample]
    spec: ModelSpec
    minutes: float | None = None
    epochs: float | None = None  # in place of the recipe's
    start: Checkpoint | None = None


def choose_architecture(arch: str, start: Checkpoint | None) -> Architecture:
    """Return the start's, or the default, with the changes that `arch` names. The authors' decoding is not kept."""
    base = start.spec.architecture if start else Architecture()
    if base.decoding == "release":
        base = replace(base, decoding=Architecture().decoding)
    chosen = parse_architecture(arch, base)
    if start and chosen.size != base.size:
        raise UsageError(
            f"the starting model has size={base.size}, and its weights do not fit size={chosen.size}; "
            f"leave size out of {option('arch')}, or train from scratch"
        )
    return chosen


def describe_model(dataset: Dataset, recipe: Recipe, train: Sequence[Sample], architecture: Architecture) -> ModelSpec:
    return ModelSpec(
        architecture,
        statistics.band_statistics(train, dataset.band_names, dataset.reflectance),
        dataset.classes,
        iou=recipe.iou,
        resolution=statistics.ground_resolution(train),
        zoom=recipe.zoom,
        object_length=round(statistics.object_length(train) * recipe.zoom, 1),
        description=dataset.description,
        reflectance=dataset.reflectance,
        holdout_seed=dataset.seed if dataset.holdout else None,
    )


def fits(start: ModelSpec, classes: Sequence[str], band_count: int) -> bool:
    """Whether a model can be scored on a dataset as it is."""
    known = {plain_name(name) for name in start.classes}
    return len(start.bands) == band_count and all(plain_name(name) in known for name in classes)


def start_as_candidate(plan: Plan) -> Checkpoint | None:
    """Return the starting model cut down to the run's classes, or None if it could not stand as the run's result."""
    start, spec = plan.start, plan.spec
    if start is None or not fits(start.spec, spec.classes, len(spec.bands)):
        return None
    if replace(start.spec.architecture, decoding=spec.architecture.decoding) != spec.architecture:
        return None
    known = [plain_name(name) for name in start.spec.classes]
    rows = [known.index(plain_name(name)) for name in spec.classes]
    weights = {name: value[rows] if ".class_readout." in name else value for name, value in start.weights.items()}
    return Checkpoint(replace(start.spec, classes=spec.classes, holdout_seed=spec.holdout_seed), weights, start.probe)


def note_small_boxes(dataset: Dataset, train: Sequence[Sample], zoom: float, notes: Notes) -> None:
    """Count the boxes that are too thin to train on. Raises `InputError` if they all are."""
    least = SMALLEST_SIDE / zoom
    small = [place for sample in train for place in compress(sample.places, sample.truth.boxes[:, 3] < least)]
    is_normalised = all(sample.truth.boxes[:, 2].max(initial=0) < _LONGEST_NORMALISED for sample in train)
    if is_normalised or len(small) == sum(len(sample.truth) for sample in train):
        first = next(place for sample in train for place in sample.places)
        raise InputError(
            f"{dataset.file}: no box is large enough to train on, "
            f"since all are under {max(least, _LONGEST_NORMALISED):.2g} px wide (first: {first}); "
            "give pixels, or put the class id first if the coordinates are normalised"
        )
    for place in small:
        notes.add(f"boxes under {least:.2g} px wide, which are not trained on", place)
