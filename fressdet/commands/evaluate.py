"""`fressdet eval`."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Table

from fressdet.errors import UsageError
from fressdet.terminal import DeviceOption, JsonOption, ModelOption, PrecisionOption, ThreadsOption, results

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
    seed: Annotated[
        int | None,
        typer.Option(min=0, help="Chooses the held-out ground. Default: the one the model was trained with."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write metrics.json and the plots here.")] = None,
    as_json: JsonOption = False,
    device: DeviceOption = None,
    precision: PrecisionOption = None,
    threads: ThreadsOption = None,
) -> None:
    """Measure a model's accuracy. It goes by polygon IoU, through the pipeline that detection uses."""
    from fressdet.data.dataset_file import load_dataset
    from fressdet.tasks.evaluate import evaluate

    document = evaluate(
        data,
        model,
        split=split,
        rotate=_angles(rotate),
        conf=conf,
        seed=seed,
        out=out,
        device=device,
        precision=precision,
        threads=threads,
    )
    if as_json:
        results.print(json.dumps(document, indent=2))
    else:
        _print(document, load_dataset(data).point_radius)


def _angles(text: str) -> list[float]:
    try:
        angles = [float(part) for part in text.split(",")] if text else []
        if not all(map(math.isfinite, angles)):
            raise ValueError
    except ValueError:
        raise UsageError(f"--rotate takes degrees such as 0,30,90, not {text!r}") from None
    return angles


def _print(document: dict[str, Any], point_radius: tuple[float, str] | None) -> None:
    def cells(row: dict[str, float]) -> list[str]:
        return [f"{row[key]:.1f}" if key.startswith("ap") else f"{row[key]:.3f}" for key in _COLUMNS]

    table = Table("class", "objects", *_COLUMNS.values(), box=None)
    for name, row in [*document["classes"].items(), ("all", document)]:
        table.add_row(name, str(row["objects"]), *cells(row))
    for row in document["rotation"]:
        table.add_row(f"turned {row['degrees']:g}", "", *cells(row))
    results.print(table)
    matching = "within {:g} {}".format(*point_radius) if point_radius else "at IoU 0.5"
    results.print(
        f"{document['images']} {document['split']} images. Precision and recall: "
        f"confidence {document['confidence']:g}, matched {matching}."
    )
