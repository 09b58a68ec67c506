"""The plan of a run that adds classes to a model. `teacher` keeps the old ones while it trains."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fressdet.data.dataset_file import Dataset
from fressdet.data.labels.rules import plain_name
from fressdet.data.sample import Sample
from fressdet.errors import InputError, UsageError
from fressdet.model.architecture import parse_architecture
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.spec import ModelSpec
from fressdet.spelling import option
from fressdet.training.plan import Plan
from fressdet.training.run_folder import start_option
from fressdet.training.start import defaults_for


def require_start(start: Checkpoint | None, arch: str) -> None:
    flag = option("add_classes", True)
    if start is None:
        raise UsageError(f"{flag} needs the model to add them to; give it with {start_option()}")
    if parse_architecture(arch, start.spec.architecture) != start.spec.architecture:
        raise UsageError(f"{flag} keeps the starting model's network; leave out {option('arch')}")


def require_same_input(start: ModelSpec, dataset: Dataset, sample: Sample) -> None:
    """Refuse a dataset that would show the network its old classes otherwise than it learned them."""
    flag = option("add_classes", True)
    if len(sample.choice.data) != len(start.bands):
        raise InputError(
            f"{sample.files[0]}: has {len(sample.choice.data)} bands, and {flag} needs those of {start.name}; "
            f"choose {', '.join(band.name for band in start.bands)} with bands in the dataset file"
        )
    given = {
        "zoom": dataset.recipe_changes.get("zoom"),
        "reflectance": dataset.reflectance,
        "pixel_sizes": dataset.pixel_sizes,
    }
    for key, value in given.items():
        if value is not None and value != getattr(start, key):
            raise InputError(f"{dataset.file}: gives {key}, and {flag} keeps that of {start.name}; leave it out")


def extended(start: ModelSpec, measured: ModelSpec, dataset: Dataset) -> ModelSpec:
    """Return the spec of the new model, whose first classes are the start's, with the same ids."""
    known = {*map(plain_name, start.classes), *dataset.rules.ignore}
    classes = (*start.classes, *(name for name in measured.classes if plain_name(name) not in known))
    return replace(
        measured,
        classes=classes,
        confidence=start.confidence,
        look=start.look,
        reflectance=start.reflectance,
        resolution=start.resolution or measured.resolution,
        object_length=max(start.object_length, measured.object_length),
        defaults=measured.defaults | defaults_for(classes, start),
    )


def labelled_names(samples: Sequence[Sample]) -> set[str]:
    """Return the plain names of the classes that have an object."""
    class_ids = np.unique(np.concatenate([sample.truth.class_ids for sample in samples]))
    return {plain_name(samples[0].truth.class_names[class_id]) for class_id in class_ids}


def with_kept_classes(plan: Plan, old: Sequence[str]) -> Plan:
    """Renumber the labels to the model's classes, and keep those of the `old` ones that they leave out."""
    classes, labelled = plan.spec.classes, labelled_names(plan.train)
    if unknown := labelled - set(map(plain_name, classes)):
        raise UsageError(f"{plan.dataset.file}: has the class {min(unknown)}, which the run lacks; start a new one")
    kept = [name for name in old if plain_name(name) not in labelled]
    # Validation cannot score those.
    rules = replace(plan.dataset.rules, ignore=[*plan.dataset.rules.ignore, *map(plain_name, kept)])
    return replace(
        plan,
        dataset=replace(plan.dataset, rules=rules),
        train=[sample.in_classes(classes) for sample in plan.train],
        val=[sample.in_classes(classes) for sample in plan.val],
        add_classes=True,
        kept=tuple(map(classes.index, kept)),
    )
