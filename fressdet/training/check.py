"""What to look at before training: counts, sizes and band statistics."""

from collections.abc import Sequence

import numpy as np
from rich.table import Table
from rich.text import Text

from fressdet.data.splits import Split
from fressdet.detections import concatenate
from fressdet.model.spec import ModelSpec


def class_table(splits: Sequence[Split], classes: Sequence[str]) -> Table:
    splits = [split for split in splits if split.samples]
    table = Table(
        "class", *(split.name for split in splits), "length (px): least, median, most", "width (px)", box=None
    )
    truths = [concatenate([sample.truth for sample in split.samples]) for split in splits]
    everything = concatenate(truths)
    for class_id, name in enumerate(classes):
        boxes = everything.boxes[everything.class_ids == class_id]
        sizes = [
            ", ".join(f"{value:.0f}" for value in np.percentile(side, (0, 50, 100))) if len(side) else "-"
            for side in boxes[:, 2:4].T
        ]
        table.add_row(Text(name), *(str(np.sum(truth.class_ids == class_id)) for truth in truths), *sizes)
    table.add_row("images", *(str(len(split.samples)) for split in splits), style="dim")
    table.add_row("with no labels", *(str(split.unlabelled) for split in splits), style="dim")
    megapixels = [sum(sample.ground.area for sample in split.samples) / 1e6 for split in splits]
    table.add_row("megapixels of ground", *(f"{value:.2f}" for value in megapixels), style="dim")
    return table


def band_table(spec: ModelSpec) -> Table:
    table = Table("band", "mean", "deviation", "least", "most", box=None)
    for band in spec.bands:
        table.add_row(Text(band.name), *(f"{value:.5g}" for value in (band.mean, band.deviation, band.low, band.high)))
    return table
