"""`fressdet.evaluate`."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fressdet import plots
from fressdet.data.dataset_file import Dataset, load_dataset
from fressdet.data.labels.rules import plain_name
from fressdet.data.recipe import check_seed
from fressdet.data.sample import Sample
from fressdet.data.splits import read_split
from fressdet.errors import InputError, UsageError, summarised
from fressdet.evaluation import report
from fressdet.evaluation.predict import EVALUATION_CONFIDENCE, predict
from fressdet.extras import require
from fressdet.loading import Hardware, load_backend
from fressdet.model.locate import Model
from fressdet.model.spec import ModelSpec
from fressdet.publishing import write_and_warn
from fressdet.spelling import Spelling, option, spelled_as
from fressdet.tasks.host import PathLike, keeping_warning_filters, silenced, warn
from fressdet.terminal import progress_bar

_MOST_WARNINGS = 3
_DETECTION_REMEDY = re.compile(r"; [^;]*\b(rescale|resample)\b[^;]*$")


def evaluate(
    data: PathLike,
    model: Model,
    *,
    split: str = "val",
    rotate: Sequence[float] = (),
    conf: float | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    device: str | None = None,
    precision: str | None = None,
    threads: int | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Measure a model's accuracy, as `fressdet eval` does.

    Args:
        data: The dataset file.
        model: Any model that `Detector` takes.
        split: "train", "val" or "test".
        rotate: Also score the images turned counter-clockwise by each of these degrees.
        conf: The confidence for precision, recall and confusion. By default the model's own.
        seed: Chooses the held-out ground. By default the one that the model was trained with, else the recipe's.
        out: A folder for `metrics.json` and the plots.
        device: As for `Detector`, and so are `precision` and `threads`.
        quiet: Print no progress. Warnings go to the `fressdet` logger either way.

    Returns:
        What `fressdet eval --json` prints: `ap50`, `ap75`, `ap`, `precision`, `recall`, `f_score`, and more.

    Raises:
        InputError: The dataset file, an image or a label cannot be used, or the model lacks one of its classes.
        ModelError: The model cannot be used.

    Example:
        >>> fressdet.evaluate("harbour.yaml", "runs/harbour")["ap"]
    """
    if not (isinstance(rotate, Sequence) and all(isinstance(x, int | float) and math.isfinite(x) for x in rotate)):
        raise UsageError(f"{option('rotate')} takes a list of degrees, not {rotate!r}")
    if conf is not None and not EVALUATION_CONFIDENCE <= conf <= 1:
        raise UsageError(f"{option('conf')} must be from {EVALUATION_CONFIDENCE} to 1, not {conf}")
    check_seed(seed)
    with silenced(quiet), keeping_warning_filters():
        if out:
            require("matplotlib", "train")
        dataset = load_dataset(Path(data))
        backend = load_backend(model, Hardware(device, precision, threads))
        spec, evaluations = backend.spec, {}
        dataset = replace(dataset, seed=next(x for x in (seed, spec.holdout_seed, dataset.seed) if x is not None))
        samples, warned = _samples(dataset, split, spec)
        angles = list(dict.fromkeys([0.0, *rotate]))
        with progress_bar() as progress, spelled_as(Spelling.DATASET):
            for done, degrees in enumerate(angles):
                pairs = []
                for sample in samples:
                    pairs.append(predict(backend, sample, degrees, backend.largest_side))
                    progress((done + len(pairs) / len(samples)) / len(angles), f"turned {degrees:g} degrees")
                evaluations[degrees] = report.evaluate(dataset, samples, pairs, spec.classes)
        upright, conf = evaluations[0.0], spec.confidence if conf is None else conf
        warn(_detection_warnings(upright, warned))
        document = {"split": split, "backend": backend.backend, **upright.as_json(conf)}
        document["rotation"] = [{"degrees": float(turn), **evaluations[turn].summary(conf)} for turn in rotate]
        if out:
            _write(document, upright, Path(out))
    return document


def _samples(dataset: Dataset, name: str, spec: ModelSpec) -> tuple[list[Sample], list[str]]:
    """The split with its labels renumbered to the model's classes, and the warnings that were given."""
    known = [plain_name(label) for label in spec.classes]
    scored = [label for label in dataset.classes if plain_name(label) not in dataset.rules.ignore]
    if unknown := [label for label in scored if plain_name(label) not in known]:
        raise InputError(
            f"{dataset.file}: has the class {unknown[0]}, and the model knows {', '.join(spec.classes)}; "
            "rename it with names and aliases, or list it under ignore"
        )
    split = read_split(dataset, name, len(spec.bands), [band.name for band in spec.bands])
    warn(split.warnings())
    split.require_sound()
    if not split.objects:
        raise InputError(f"{dataset.file}: its {name} split has no objects; choose another {option('split')}")
    ids = np.array([known.index(plain_name(label)) if label in scored else 0 for label in dataset.classes])
    samples = [
        replace(sample, truth=replace(sample.truth, class_ids=ids[sample.truth.class_ids], class_names=spec.classes))
        for sample in split.samples
    ]
    return samples, split.warnings()


def _detection_warnings(evaluation: report.Evaluation, warned: list[str]) -> list[str]:
    """The first few. A remedy that only detection offers is left out."""
    new = [line for found, _ in evaluation.pairs for line in found.warnings]
    lines = [
        _DETECTION_REMEDY.sub("; convert the images first", line) for line in summarised(new) if line not in warned
    ]
    more = [f"and {len(lines) - _MOST_WARNINGS} more warnings like these"] if len(lines) > _MOST_WARNINGS else []
    return lines[:_MOST_WARNINGS] + more


def _write(document: dict[str, Any], evaluation: report.Evaluation, out: Path) -> None:
    write_and_warn(out / "metrics.json", json.dumps(document, indent=2).encode())
    ranking = evaluation.deciding
    curves = {
        evaluation.classes[class_id]: ranking.precision_curves(class_id)[0] for class_id in np.unique(ranking.truth_ids)
    }
    plots.plot_precision_recall(
        curves, "Matched by distance" if evaluation.by_distance else "Matched at IoU 0.5", out / "precision_recall.png"
    )
    plots.plot_confusion(
        np.array(document["confusion"]["matrix"]), document["confusion"]["labels"], out / "confusion.png"
    )
    if document["rotation"]:
        plots.plot_rotation(document["rotation"], out / "rotation.png")
