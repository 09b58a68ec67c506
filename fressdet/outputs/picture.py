"""Boxes drawn on a stretched picture of the image."""

import io
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import PIL.Image
import PIL.ImageDraw
import PIL.ImageFont

from fressdet.detections import Detections
from fressdet.raster.bands import BandChoice, choose_bands
from fressdet.raster.image import Image
from fressdet.raster.source import Source
from fressdet.raster.window import Window

PALETTE = ("#ffe119", "#ff3df0", "#28e0ff", "#ff7a1a", "#6dff4d", "#ff4d4d", "#b79bff", "#ffffff")

_LONGEST_SIDE = 2048
_STRETCH = (0.5, 99.8)


def display_bands(
    source: Source, shown: Sequence[int | str] | None = None, among: BandChoice | None = None
) -> BandChoice:
    """Those asked for, else red, green and blue by name, else the first three."""
    choice = choose_bands(source, None, shown) if shown or among is None else among
    names = [source.bands[index].name.casefold() for index in choice.data]
    if not shown and {"red", "green", "blue"} <= set(names):
        return choice._replace(data=tuple(choice.data[names.index(name)] for name in ("red", "green", "blue")))
    return choice._replace(data=choice.data[: 3 if len(names) >= 3 else 1])


def render(source: Source, choice: BandChoice, longest: int = _LONGEST_SIDE) -> PIL.Image.Image:
    """Shrunk to fit, stretched between percentiles, and black where there is no data."""
    image = Image(source, choice, min(longest / max(source.rows, source.cols), 1))
    pixels = image.read(Window(0, 0, image.rows, image.cols), [np.nan] * len(choice.data)).pixels
    known = pixels[np.isfinite(pixels)]
    low, high = np.percentile(known[:: len(known) // 1_000_000 + 1], _STRETCH) if known.size else (0, 1)
    levels = np.nan_to_num((pixels - low) * (255 / ((high - low) or 1))).clip(0, 255).astype(np.uint8)
    return PIL.Image.fromarray(np.broadcast_to(levels, (3, *levels.shape[1:])).transpose(1, 2, 0))


def draw_boxes(
    picture: PIL.Image.Image, batches: Iterable[Detections], rows: int, cols: int, legend: bool = True
) -> None:
    """`rows` and `cols` are the size of the image that the boxes count in."""
    draw, counts = PIL.ImageDraw.Draw(picture), Counter[tuple[int, str]]()
    scale = np.array(picture.size) / (cols, rows)
    for found in batches:
        # Pillow counts from the centre of a pixel.
        for corners, class_id in zip((found.corners * scale - 0.5).round(), found.class_ids.tolist(), strict=True):
            outline = [*map(tuple, corners), tuple(corners[0])]
            draw.line(outline, PALETTE[class_id % len(PALETTE)], width=2 if picture.width > 700 else 1, joint="curve")
            counts[class_id, found.class_names[class_id]] += 1
    font = PIL.ImageFont.load_default(15)
    for line, ((class_id, name), count) in enumerate(sorted(counts.items()) if legend else ()):
        position, colour = (8, 6 + 20 * line), PALETTE[class_id % len(PALETTE)]
        draw.text(position, f"{name} {count}", colour, font, stroke_width=2, stroke_fill="black")


def as_png(picture: PIL.Image.Image) -> bytes:
    stream = io.BytesIO()
    picture.save(stream, "PNG", compress_level=3)
    return stream.getvalue()


def preview(source: Source, among: BandChoice, batches: Iterable[Detections]) -> bytes:
    picture = render(source, display_bands(source, among=among))
    draw_boxes(picture, batches, source.rows, source.cols)
    return as_png(picture)
