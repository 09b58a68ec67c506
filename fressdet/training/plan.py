"""Everything that is settled before a run starts. None of it needs PyTorch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from itertools import compress

from fressdet.data import statistics
from fressdet.data.dataset_file import Dataset
from fressdet.data.notes import Notes
from fressdet.data.recipe import Recipe
from fressdet.data.sample import SMALLEST_SIDE, Sample
from fressdet.errors import InputError, UsageError
from fressdet.model.architecture import Architecture, parse_architecture
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.ground import choose_zoom
from fressdet.pipeline.options import Options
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
    add_classes: bool = False
    kept: tuple[int, ...] = ()  # with `add_classes`, the start's classes that the labels leave out

    @cached_property
    def resized_train(self) -> list[Sample]:
        return in_models_pixels(self.train, self.spec.pixel_sizes)


def choose_architecture(arch: str, start: Checkpoint | None) -> Architecture:
    """Return the start's, or the default, with the changes that `arch` names. The authors' decoding is not kept."""
    base = start.spec.architecture if start else Architecture()
    if base.decoding == "release":
        base = replace(base, decoding=Architecture().decoding)
    chosen = parse_architecture(arch, base)
    if start and not chosen.layout.can_start_from(base.layout):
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
        pixel_sizes=dataset.pixel_sizes,
        lengths=dataset.lengths,
        alike=dataset.alike,
        terms=dataset.terms,
        date=datetime.now(UTC).date().isoformat(),
        dataset=dataset.name,
        axes=dataset.axes or dataset.usual_axes,
        defaults={"align": True} if dataset.align else {},
    )


def in_models_pixels(samples: Sequence[Sample], pixel_sizes: tuple[float, float] | None) -> list[Sample]:
    """Resize the images whose pixels are of another size than a model knows, as detection will."""
    model = ModelSpec(Architecture(), (), (), pixel_sizes=pixel_sizes)

    def resized(sample: Sample) -> Sample:
        with sample.open() as image:
            zoom, _ = choose_zoom(model, image.source, Options())
        return sample if zoom == (1, 1) else sample.resized(*zoom)

    return [resized(sample) if pixel_sizes and sample.may_have_pixel_size else sample for sample in samples]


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
