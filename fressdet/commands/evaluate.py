"""`fressdet eval`."""

import json
import math
import sys
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

from fressdet.errors import UsageError
from fressdet.host.terminal import MODEL_HELP, DeviceOption, JsonOption, PrecisionOption, ThreadsOption, results

_COLUMNS = {  # each figure's heading and format
    "objects": ("objects", "d"),
    "ap50": ("AP50", ".1f"),
    "ap75": ("AP75", ".1f"),
    "ap": ("AP", ".1f"),
    "precision": ("precision", ".3f"),
    "recall": ("recall", ".3f"),
    "f_score": ("F-score", ".3f"),
    "ap30": ("AP30", ".1f"),
    "false_per_megapixel": ("false/Mpx", ".2f"),
}


def evaluate(
    data: Annotated[
        Path, typer.Argument(metavar="DATA.yaml", help="The dataset file, or the folder of a label tool's export.")
    ],
    model: Annotated[list[str], typer.Option("--model", metavar="MODEL", help=f"{MODEL_HELP} Give two to compare.")],
    split: Annotated[str, typer.Option(help="train, val or test.")] = "val",
    rotate: Annotated[str, typer.Option(metavar="0,30,90", help="Also score the images turned by these degrees.")] = "",
    conf: Annotated[
        float | None,
        typer.Option(min=0.001, max=1, help="For precision, recall and confusion. Default: the model's own."),
    ] = None,
    scale: Annotated[
        float | None, typer.Option(metavar="FACTOR", help="Resize the images before detection, as detect does.")
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(min=0, help="Chooses the held-out ground. Default: the one the model was trained with."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write metrics.json and the plots here.")] = None,
    errors: Annotated[
        Path | None,
        typer.Option(metavar="LAYER", help="Write every hit, miss and false box here, and the worst as a picture."),
    ] = None,
    as_json: JsonOption = False,
    device: DeviceOption = None,
    precision: PrecisionOption = None,
    threads: ThreadsOption = None,
) -> None:
    """Measure a model's accuracy. It goes by polygon IoU, through the pipeline that detection uses."""
    from fressdet.tasks.evaluate import evaluate

    document = evaluate(
        data,
        model,
        split=split,
        rotate=_angles(rotate),
        conf=conf,
        scale=scale,
        seed=seed,
        out=out,
        errors=errors,
        device=device,
        precision=precision,
        threads=threads,
    )
    if as_json:
        results.print(json.dumps(document, indent=2))
    elif "second" not in document:
        _print(document)
    else:
        for ordinal, own in (("First", document), ("Second", document["second"])):
            results.print(f"{ordinal} model: {own['model']['name']}")
            _print(own)
            results.print()
        _print_comparison(document)


def _angles(text: str) -> list[float]:
    try:
        angles = [float(part) for part in text.split(",")] if text else []
        if not all(map(math.isfinite, angles)):
            raise ValueError
    except ValueError:
        raise UsageError(f"--rotate takes degrees such as 0,30,90, not {text!r}") from None
    return angles


def _print(document: dict[str, Any]) -> None:
    classes = document["classes"] | document["classes_without_objects"]
    turns = [(f"turned {row['degrees']:g}", row) for row in document["rotation"]]
    _print_table("class", [*classes.items(), ("all", document), *turns])
    if document["lengths"]:
        results.print()
        _print_table("length (px)", [(_range_of(row), row) for row in document["lengths"]])
    matching = f"within {document['point_radius']}" if document["point_radius"] else "at IoU 0.5"
    usual = document["confidence"]
    own = "".join(f", {conf:g} for {name}" for name, conf in document["class_confidences"].items() if conf != usual)
    results.print(
        f"{document['images']} {document['split']} images. Precision and recall: "
        f"confidence {usual:g}{own}, matched {matching}."
    )
    if others := document["classes_not_scored"]:
        results.print(f"Not scored, since the dataset does not label them: {', '.join(others)}.")


def _print_comparison(document: dict[str, Any]) -> None:
    from fressdet.evaluation.comparison import CHANCE

    comparison = document["comparison"]
    results.print(f"Objects that both find: {comparison['both']}. Neither: {comparison['neither']}.")
    for ordinal in ("first", "second"):
        counts = Counter(item["class"] for item in comparison[f"only_{ordinal}"])
        classes = ", ".join(f"{count} {name}" for name, count in counts.most_common())
        results.print(f"Only the {ordinal} finds: {classes or 'none'}.")
    for key in ("recall", "f_score") if document["objects"] else ():
        gain, p_value = document["second"][key] - document[key], comparison[f"p_{key}"]
        verdict = "is larger than chance" if p_value < CHANCE else "may be chance"
        results.print(f"The second's {_COLUMNS[key][0]} differs by {gain:+.3f}, which {verdict} (p = {p_value:.2g}).")


def _range_of(row: dict[str, Any]) -> str:
    return f"{row['least']}-{row['under']}" if row["under"] else f"{row['least']}+"


def _print_table(title: str, rows: list[tuple[str, dict[str, Any]]]) -> None:
    table = Table(title, *(heading for heading, _ in _COLUMNS.values()), box=None, padding=(0, 0, 0, 1))
    for name, row in rows:
        cells = ("-" if row.get(key) is None else format(row[key], form) for key, (_, form) in _COLUMNS.items())
        table.add_row(Text(name), *cells)
    table.width = Measurement.get(results, results.options.update_width(sys.maxsize), table).maximum
    results.print(table, crop=False)  # at its full width, since a narrow terminal would cut the figures short
