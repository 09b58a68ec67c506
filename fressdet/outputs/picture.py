"""Boxes drawn on a stretched picture of the image."""

import io
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import PIL.Image
import PIL.ImageDraw

from fressdet.detections import Detections
from fressdet.outputs.lettering import legible
from fressdet.raster.bands.choice import BandChoice, choose_bands
from fressdet.raster.bands.names import meaning
from fressdet.raster.image import Image
from fressdet.raster.sources.source import Source
from fressdet.raster.window import Window, cells_over

PALETTE = ("#ffe119", "#ff3df0", "#28e0ff", "#ff7a1a", "#6dff4d", "#ff4d4d", "#b79bff", "#ffffff")

LONGEST_SIDE = 2048
# True colour, and then Sentinel-2's usual false colour.
_COLOUR_BANDS = (("red", "green", "blue"), ("b04", "b03", "b02"), ("b08", "b04", "b03"))
_STRETCH = (0.5, 99.8)
_STRETCH_SAMPLES = 40_000


def display_bands(
    source: Source, shown: Sequence[int | str] | None = None, among: BandChoice | None = None
) -> BandChoice:
    """Choose the bands to show: those asked for, else a colour picture's by their names, else the first three."""
    choice = choose_bands(source, None, shown) if shown or among is None else among
    names = [meaning(source.bands[index].name) for index in choice.data]
    for colours in _COLOUR_BANDS:
        if not shown and set(colours) <= set(names):
            return choice._replace(data=tuple(choice.data[names.index(name)] for name in colours))
    return choice._replace(data=choice.data[: 3 if len(names) >= 3 else 1])


class Rendering:
    """Makes a picture of an image. It is read a piece at a time, so that a service can do other work between pieces.

    Attributes:
        pieces: What to `read`.
        extent: The left, top, right and bottom of the picture, in the source's pixels.
    """

    def __init__(
        self, source: Source, choice: BandChoice, longest: int = LONGEST_SIDE, window: Window | None = None
    ) -> None:
        """Plan a picture of `window`, or of the whole source, shrunk so that no side is much over `longest`."""
        window = window or Window(0, 0, source.rows, source.cols)
        self._image = image = Image(source, choice, min(longest / max(window.rows, window.cols), 1))
        across, down = np.diag(image.to_stored)
        top, left, bottom, right = (np.array(window.edges) / (down, across, down, across)).round().astype(int).tolist()
        top, left = min(top, image.rows - 1), min(left, image.cols - 1)
        self._window = shown = Window(top, left, max(bottom - top, 1), max(right - left, 1))
        self.extent = (np.array([left, top, shown.right, shown.bottom]) * (across, down, across, down)).tolist()
        self._pixels = np.full((len(choice.data), shown.rows, shown.cols), np.nan, np.float32)
        footprints = (image.footprints() + np.array([0, 0, 1, 1])).clip(shown.edges[:2] * 2, shown.edges[2:] * 2)
        pieces = (cell & shown for cell in cells_over(footprints, image.piece_size))
        self.pieces = [piece for piece in pieces if piece.rows and piece.cols]
        image.expect(self.pieces)

    def read(self, piece: Window) -> None:
        place = piece.slices(self._window.top, self._window.left)
        self._pixels[:, *place] = self._image.read(piece, [np.nan] * len(self._pixels)).pixels

    def stretch(self) -> tuple[float, float]:
        """Return the values that become black and white, by percentiles of what was read."""
        known = self._pixels[np.isfinite(self._pixels)]
        low, high = np.percentile(known[:: len(known) // _STRETCH_SAMPLES + 1], _STRETCH) if known.size else (0, 1)
        return float(low), float(high)

    def picture(self, stretch: tuple[float, float] | None = None) -> PIL.Image.Image:
        """Return what was read, stretched, and black where there is no data."""
        low, high = stretch or self.stretch()
        levels = np.nan_to_num((self._pixels - low) * (255 / ((high - low) or 1))).clip(0, 255).astype(np.uint8)
        return PIL.Image.fromarray(np.broadcast_to(levels, (3, *levels.shape[1:])).transpose(1, 2, 0))


def render(source: Source, choice: BandChoice, longest: int = LONGEST_SIDE) -> PIL.Image.Image:
    """Return the image as a picture, shrunk to fit."""
    rendering = Rendering(source, choice, longest)
    for piece in rendering.pieces:
        rendering.read(piece)
    return rendering.picture()


def draw_boxes(
    picture: PIL.Image.Image, batches: Iterable[Detections], rows: int, cols: int, legend: bool = True
) -> None:
    """Draw on the picture in place. `rows` and `cols` are the size of the image that the boxes were found in."""
    draw, counts = PIL.ImageDraw.Draw(picture), Counter[tuple[int, str]]()
    scale = np.array(picture.size) / (cols, rows)
    for found in batches:
        # Pillow counts from the centre of a pixel.
        for corners, class_id in zip((found.corners * scale - 0.5).round(), found.class_ids.tolist(), strict=True):
            outline = [*map(tuple, corners), tuple(corners[0])]
            draw.line(outline, PALETTE[class_id % len(PALETTE)], width=2 if picture.width > 700 else 1, joint="curve")
            counts[class_id, found.class_names[class_id]] += 1
    for line, ((class_id, name), count) in enumerate(sorted(counts.items()) if legend else ()):
        position, colour = (8, 6 + 20 * line), PALETTE[class_id % len(PALETTE)]
        text, font = legible(name)
        draw.text(position, f"{text} {count}", colour, font, stroke_width=2, stroke_fill="black")


def as_png(picture: PIL.Image.Image) -> bytes:
    stream = io.BytesIO()
    picture.save(stream, "PNG", compress_level=3)
    return stream.getvalue()


def preview(source: Source, among: BandChoice, batches: Iterable[Detections]) -> bytes:
    picture = render(source, display_bands(source, among=among))
    draw_boxes(picture, batches, source.rows, source.cols)
    return as_png(picture)
