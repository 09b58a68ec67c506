"""`fressdet eval`."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from fressdet.errors import InputError, UsageError
from fressdet.extras import require
from fressdet.terminal import (
    DeviceOption,
    JsonOption,
    ModelOption,
    PrecisionOption,
    ThreadsOption,
    messages,
    progress_bar,
    results,
)

if TYPE_CHECKING:
    from fressdet.data.dataset_file import Dataset
    from fressdet.data.sample import Sample
    from fressdet.evaluation.report import Evaluation
    from fressdet.model.spec import ModelSpec

_COLUMNS = {
    "ap50": "AP50",
    "ap75": "AP75",
    "ap": "AP",
    "precision": "precision",
    "recall": "recall",
    "f_score": "F-score",
}


def evaluate(
    data: Annotated[Path, typer.Argument(metavar="DATA.yaml", help="The dataset file.")],
    model: ModelOption,
    split: Annotated[str, typer.Option(help="train, val or test.")] = "val",
    rotate: Annotated[str, typer.Option(metavar="0,30,90", help="Also score the images turned by these degrees.")] = "",
    conf: Annotated[
        float | None,
        typer.Option(min=0.001, max=1, help="For precision, recall and confusion. Default: the model's own."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write metrics.json and the plots here.")] = None,
    as_json: JsonOption = False,
    device: DeviceOption = None,
    precision: PrecisionOption = None,
    threads: ThreadsOption = None,
) -> None:
    """Measure a model's accuracy. It goes by polygon IoU, through the pipeline that detection uses."""
    from fressdet.data.dataset_file import load_dataset
    from fressdet.evaluation import report
    from fressdet.evaluation.predict import predict
    from fressdet.loading import Hardware, load_backend

    turns = _angles(rotate)
    if out:
        require("matplotlib", "train")
    dataset = load_dataset(data)
    backend = load_backend(model, Hardware(device, precision, threads))
    spec, evaluations = backend.spec, {}
    samples = _samples(dataset, split, spec)
    angles = list(dict.fromkeys([0.0, *turns]))
    with progress_bar() as progress:
        for done, degrees in enumerate(angles):
            pairs = []
            for sample in samples:
                pairs.append(predict(backend, sample, degrees, backend.largest_side))
                progress((done + len(pairs) / len(samples)) / len(angles), f"turned {degrees:g} degrees")
            evaluations[degrees] = report.evaluate(dataset, samples, pairs, spec.classes)
    upright, conf = evaluations[0.0], spec.confidence if conf is None else conf
    for warning in [warning for found, _ in upright.pairs for warning in found.warnings][:3]:
        messages.print(f"warning: {warning}")
    document = {"split": split, "backend": backend.backend, **upright.as_json(conf)}
    document["rotation"] = [{"degrees": degrees, **evaluations[degrees].summary(conf)} for degrees in turns]
    if out:
        _write(document, upright, out)
    if as_json:
        results.print(json.dumps(document, indent=2))
    else:
        _print(document, dataset)


def _angles(text: str) -> list[float]:
    try:
        angles = [float(part) for part in text.split(",")] if text else []
        if not all(map(math.isfinite, angles)):
            raise ValueError
    except ValueError:
        raise UsageError(f"--rotate takes degrees such as 0,30,90, not {text!r}") from None
    return angles


def _samples(dataset: "Dataset", name: str, spec: "ModelSpec") -> list["Sample"]:
    """With the labels renumbered to the model's classes."""
    import numpy as np

    from fressdet.data.labels.collector import plain_name
    from fressdet.data.splits import read_split

    known = [plain_name(label) for label in spec.classes]
    if unknown := [label for label in dataset.classes if plain_name(label) not in known]:
        raise InputError(
            f"{dataset.file}: has the class {unknown[0]}, and the model knows {', '.join(spec.classes)}; "
            "rename it with names and aliases"
        )
    split = read_split(dataset, name, len(spec.bands))
    for warning in split.warnings():
        messages.print(warning)
    split.require_sound()
    if not any(len(sample.truth) for sample in split.samples):
        raise InputError(f"{dataset.file}: its {name} split has no objects; choose another --split")
    ids = np.array([known.index(plain_name(label)) for label in dataset.classes])
    return [
        replace(sample, truth=replace(sample.truth, class_ids=ids[sample.truth.class_ids], class_names=spec.classes))
        for sample in split.samples
    ]


def _print(document: dict[str, Any], dataset: "Dataset") -> None:
    def cells(row: dict[str, float]) -> list[str]:
        return [f"{row[key]:.1f}" if key.startswith("ap") else f"{row[key]:.3f}" for key in _COLUMNS]

    table = Table("class", "objects", *_COLUMNS.values(), box=None)
    for name, row in [*document["classes"].items(), ("all", document)]:
        table.add_row(name, str(row["objects"]), *cells(row))
    for row in document["rotation"]:
        table.add_row(f"turned {row['degrees']:g}", "", *cells(row))
    results.print(table)
    matching = "within {:g} {}".format(*dataset.point_radius) if dataset.point_radius else "at IoU 0.5"
    results.print(
        f"{document['images']} {document['split']} images. Precision and recall: "
        f"confidence {document['confidence']:g}, matched {matching}."
    )


def _write(document: dict[str, Any], evaluation: "Evaluation", out: Path) -> None:
    import numpy as np

    from fressdet import plots
    from fressdet.files import write_atomically

    write_atomically(out / "metrics.json", json.dumps(document, indent=2).encode())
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
