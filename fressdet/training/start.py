"""What a run takes over from the model that it starts from, besides its weights. None of it needs PyTorch."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from fressdet.data.dataset_bands import DatasetBands
from fressdet.data.dataset_file import Dataset
from fressdet.data.image_lists import list_images
from fressdet.data.labels.rules import plain_name
from fressdet.data.notes import Notes
from fressdet.data.statistics import is_unnamed
from fressdet.errors import InputError
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.spec import Band, ModelSpec
from fressdet.raster.bands.names import contradicts
from fressdet.raster.sources.source import StoredBand
from fressdet.spelling import Spelling, spelled_as

_MOST_CONTRAST = 5  # the ratio of two deviations of a band, beyond which they are in other units


def shares_a_class(model: ModelSpec, classes: Sequence[str]) -> bool:
    return not set(map(plain_name, classes)).isdisjoint(map(plain_name, model.classes))


def read_like(dataset: Dataset, model: ModelSpec, must_fit: bool) -> tuple[Dataset, Sequence[Band] | None]:
    """Return the dataset with what the model records of its input, and the model's bands if they are to be read.

    Unless it `must_fit`, images that have more bands than the model keep them all.
    """
    dataset = replace(dataset, usual_axes=model.axes)
    own, _ = _first_bands(dataset, None)
    is_free = not (dataset.bands or dataset.band_names) and dataset.channels in (None, len(model.bands))
    theirs, is_product = _first_bands(dataset, model.bands) if is_free else ([], False)
    is_reordered = own != theirs and sorted(own, key=repr) == sorted(theirs, key=repr)
    takes_theirs = theirs and (must_fit or not own or is_reordered or is_product)
    bands = theirs if takes_theirs else own
    if dataset.reflectance is None and (any(band.scaling for band in bands) or _may_be(bands, model.bands)):
        dataset = replace(dataset, reflectance=model.reflectance)
    return dataset, model.bands if takes_theirs else None


def _first_bands(dataset: Dataset, wanted: Sequence[Band] | None) -> tuple[list[StoredBand], bool]:
    """Return the first image's, and whether it is a vendor's product, which gives only those that are asked for."""
    bands = DatasetBands(dataset, wanted)
    try:
        image = next(iter(list_images(dataset, "train").images))
        with spelled_as(Spelling.DATASET), closing(bands.open(image)) as source:
            return bands.choose(source, Notes()).bands(source), source.chosen_for is not None
    except InputError:  # reading the dataset will report it
        return [], False


def _may_be(bands: Sequence[StoredBand | Band], known: Sequence[Band]) -> bool:
    return len(bands) == len(known) and not any(contradicts(a.name, b.name) for a, b in zip(bands, known, strict=True))


def inherited_bands(measured: Sequence[Band], dataset: Dataset, start: ModelSpec, must_fit: bool) -> tuple[Band, ...]:
    """Return the start's bands, with their range widened, if the data is of its kind. Its weights expect those.

    One unnamed band says too little of its sensor, unless the model knows some of the classes too.
    """
    is_alike = _may_be(measured, start.bands) and all(map(_has_units_of, measured, start.bands))
    if not (must_fit or (is_alike and (len(measured) > 1 or shares_a_class(start, dataset.classes)))):
        return tuple(measured)
    return tuple(
        replace(
            old,
            name=old.name if is_unnamed(new.name) or (must_fit and not dataset.band_names) else new.name,
            wavelength=new.wavelength or old.wavelength,
            low=min(old.low, new.low),
            high=max(old.high, new.high),
        )
        for new, old in zip(measured, start.bands, strict=True)
    )


def _has_units_of(new: Band, old: Band) -> bool:
    return old.low <= new.mean <= old.high and 1 / _MOST_CONTRAST < new.deviation / old.deviation < _MOST_CONTRAST


def with_rules_of(start: ModelSpec, spec: ModelSpec) -> ModelSpec:
    """Fill in what the dataset file leaves out, for the classes that remain."""
    names = {plain_name(name): name for name in spec.classes}
    remaining = {old: names[plain_name(old)] for old in start.classes if plain_name(old) in names}
    groups = (tuple(remaining[name] for name in group if name in remaining) for group in start.alike)
    return replace(
        spec,
        lengths={remaining[name]: span for name, span in start.lengths.items() if name in remaining} | spec.lengths,
        alike=spec.alike or tuple(group for group in groups if len(group) > 1),
        terms=spec.terms or start.terms,
        parent=start.identity,
    )


def in_spelling_of(spec: ModelSpec, start: Checkpoint) -> Checkpoint:
    """Return the start with its classes spelled as the run's, by which their weights carry over."""
    names = {plain_name(name): name for name in spec.classes}
    classes = tuple(names.get(plain_name(name), name) for name in start.spec.classes)
    return replace(start, spec=replace(start.spec, classes=classes))


def defaults_for(classes: Sequence[str], model: ModelSpec) -> dict[str, Any]:
    """Return a model's default options, less what they say of other classes."""
    defaults = {key: value for key, value in model.defaults.items() if key != "classes"}
    if isinstance(conf := defaults.pop("conf", None), dict):
        conf = {name: conf[name] for name in classes if name in conf}
    return defaults | ({"conf": conf} if conf else {})


def threshold_for(classes: Sequence[str], model: ModelSpec) -> float | None:
    """Return the threshold that a model has for all these classes, or None if it lacks one or they differ."""
    conf = model.defaults.get("conf", model.confidence)
    own = {
        plain_name(name): conf.get(name, model.confidence) if isinstance(conf, dict) else conf for name in model.classes
    }
    thresholds = {own.get(plain_name(name)) for name in classes}
    return thresholds.pop() if len(thresholds) == 1 else None


def as_candidate(start: Checkpoint | None, spec: ModelSpec) -> Checkpoint | None:
    """Return the starting model cut down to the run's classes, or None if it could not stand as the run's result.

    It keeps all that decides its boxes, and takes the rest from the run.
    """
    if start is None or len(start.spec.bands) != len(spec.bands):
        return None
    if replace(start.spec.architecture, decoding=spec.architecture.decoding) != spec.architecture:
        return None
    start = in_spelling_of(spec, start)
    if not set(spec.classes) <= set(start.spec.classes):
        return None
    rows = [start.spec.classes.index(name) for name in spec.classes]
    weights = {name: value[rows] if ".class_readout." in name else value for name, value in start.weights.items()}
    own = replace(
        start.spec,
        classes=spec.classes,
        lengths=spec.lengths,
        alike=spec.alike,
        defaults=spec.defaults | defaults_for(spec.classes, start.spec),
        description=spec.description or start.spec.description,
        terms=spec.terms,
        parent=spec.parent,
        date=spec.date,
        dataset=spec.dataset,
        holdout_seed=spec.holdout_seed,
    )
    return Checkpoint(own, weights, start.probe)
