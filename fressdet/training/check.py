"""What to look at before training: counts, sizes, band statistics and a sheet of samples."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import PIL.Image
from rich.table import Table
from rich.text import Text

from fressdet.data.splits import Split
from fressdet.detections import concatenate
from fressdet.files import write_atomically
from fressdet.model.spec import ModelSpec
from fressdet.outputs.picture import as_png, display_bands, draw_boxes, render
from fressdet.raster.source import ArraySource
from fressdet.training.crops import CropSampler

_SHEET_SIDE = 4
_CROP = 256


def class_table(splits: Sequence[Split], classes: Sequence[str]) -> Table:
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
    return table


def band_table(spec: ModelSpec) -> Table:
    table = Table("band", "mean", "deviation", "least", "most", box=None)
    for band in spec.bands:
        table.add_row(Text(band.name), *(f"{value:.5g}" for value in (band.mean, band.deviation, band.low, band.high)))
    return table


def write_sample_sheet(sampler: CropSampler, spec: ModelSpec, path: Path) -> None:
    """Crops as the network will get them, with their targets."""
    random = np.random.default_rng(0)
    sheet = PIL.Image.new("RGB", (_SHEET_SIDE * (_CROP + 4) - 4,) * 2, "white")
    for row, col in np.ndindex(_SHEET_SIDE, _SHEET_SIDE):
        crop = sampler.crop(_CROP, random)
        source = ArraySource(crop.pixels, "crop")
        source.bands = tuple(
            stored._replace(name=band.name) for stored, band in zip(source.bands, spec.bands, strict=True)
        )
        picture = render(source, display_bands(source))
        draw_boxes(picture, [crop.truth[crop.is_target]], _CROP, _CROP)
        sheet.paste(picture, (col * (_CROP + 4), row * (_CROP + 4)))
    write_atomically(path, as_png(sheet))
