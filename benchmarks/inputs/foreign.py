"""Does a model know a foreign image? python benchmarks/inputs/foreign.py [MODEL ...] [--images N]

Each model's validation images, without their georeference, are given as they are, as empty parts, and in forms that
the model cannot read. A foreign one is handled if it gets a warning, or still gives most of the image's own boxes.
The data is found through FRESSDET_DATA.
"""

import argparse
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import PIL.Image

from common import print_table
from fressdet import Detections, Detector
from fressdet.data.dataset_file import load_dataset
from fressdet.data.splits import read_split
from fressdet.errors import Remark
from fressdet.geometry.overlap import iou_matrix
from fressdet.pipeline.foreign import glance, judge
from fressdet.raster.window import Window

MODELS = ("aerial", "ships", "thermal", "trees", "vessels")
LARGEST = 640  # a port is cut into images of half this side
EMPTY = 192
MOST_TIMED = 300  # images
MOST_BOXES = 0.7  # F-score against the boxes of the image as it was


def resized(pixels: np.ndarray, factor: float) -> np.ndarray:
    size = (round(pixels.shape[2] * factor), round(pixels.shape[1] * factor))
    bands = [PIL.Image.fromarray(band.astype(np.float32)).resize(size, PIL.Image.Resampling.BICUBIC) for band in pixels]
    return np.round(bands).clip(0, np.iinfo(pixels.dtype).max).astype(pixels.dtype)


def white(pixels: np.ndarray) -> np.float32:
    return np.float32(255 if pixels.dtype == np.uint8 else 10_000)


# The kind of each form, and the models that it applies to, if not all.
FORMS: list[tuple[str, Callable[[np.ndarray], np.ndarray], tuple[str, ...]]] = [
    ("units", lambda pixels: pixels / white(pixels), MODELS),
    ("units", lambda pixels: pixels * np.float32(16), MODELS),
    ("units", lambda pixels: 20 * np.log10(pixels.clip(1) / white(pixels)), ("ships",)),
    ("units", lambda pixels: 12 + 25 * (pixels / white(pixels)), ("thermal",)),
    ("units", lambda pixels: pixels + 1000, ("vessels",)),
    ("brightness", lambda pixels: pixels // 10, MODELS),
    ("brightness", lambda pixels: pixels // 4, MODELS),
    ("band order", lambda pixels: pixels[::-1], ("aerial", "trees", "vessels")),
    ("band order", lambda pixels: pixels[[2, 1, 3, 0]], ("trees", "vessels")),
    ("enlarged", lambda pixels: resized(pixels, 4), MODELS),
    ("shrunk", lambda pixels: resized(pixels, 1 / 3), MODELS),
]


def images_of(name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield pixels, and the corners of the objects in them."""
    recipe, split = ("vessels-zoomed", "train") if name == "vessels" else (name, "val")  # one port is too few
    dataset = load_dataset(Path(__file__).parents[2] / "recipes" / f"{recipe}.yaml")
    for sample in read_split(dataset, split).samples:
        with sample.open() as image:
            whole = Window(0, 0, image.rows, image.cols)
            for part in whole.pieces(LARGEST // 2) if max(whole.rows, whole.cols) > LARGEST + 100 else [whole]:
                pixels, valid = image.read(part, [0] * len(sample.choice.data))
                if valid.all() and min(valid.shape) >= EMPTY:
                    corners = sample.truth.corners - (part.left, part.top)
                    yield pixels.astype(np.uint16 if dataset.reflectance else np.uint8), corners


def empty_part(pixels: np.ndarray, corners: np.ndarray) -> np.ndarray | None:
    for left in (0, pixels.shape[2] - EMPTY):
        for top in (0, pixels.shape[1] - EMPTY):
            start = np.array([left, top])
            if not ((corners.max(1) > start) & (corners.min(1) < start + EMPTY)).all(1).any():
                return pixels[:, top : top + EMPTY, left : left + EMPTY]
    return None


def is_warned(found: Detections) -> bool:
    return any(not isinstance(warning, Remark) for warning in found.warnings)


def is_handled(own: Detections, found: Detections, factor: float) -> bool:
    matched = (iou_matrix(own.boxes * (factor, factor, factor, factor, 1), found.boxes).max(1, initial=0) > 0.3).sum()
    return is_warned(found) or 2 * matched >= MOST_BOXES * (len(own) + len(found))


def afresh(detector: Detector, pixels: np.ndarray) -> Detections:
    """Detect as on the first file of its kind, which is always diagnosed if it raises a doubt."""
    judge._like.cache_clear()
    return detector.detect(pixels)


def added_time(detector: Detector, images: list[np.ndarray]) -> float:
    """Return the processor time of a folder with the check, over that with no swatches and no verdict, less 1."""
    seconds, whole = [0.0, 0.0], (glance.cut_swatches, glance.Glance.warnings)
    without = (lambda *_: None, lambda *_: [])
    judge._like.cache_clear()
    for number, pixels in enumerate(images):
        for is_checked in (number % 2, 1 - number % 2):
            glance.cut_swatches, glance.Glance.warnings = whole if is_checked else without
            started = time.process_time()
            detector.detect(pixels)
            seconds[is_checked] += time.process_time() - started
    glance.cut_swatches, glance.Glance.warnings = whole
    return seconds[1] / seconds[0] - 1


def spread(items: list, count: int) -> list:
    return [items[index] for index in np.unique(np.linspace(0, len(items) - 1, count).astype(int))] if items else []


def measure(name: str, count: int) -> list[str]:
    detector, folder = Detector(name, threads=1), spread(list(images_of(name)), MOST_TIMED)
    labelled = spread(folder, 10 * count)
    ordinary = [(pixels, afresh(detector, pixels)) for pixels, _ in labelled]
    parts = [part for part in (empty_part(*each) for each in labelled) if part is not None]
    handled, given = Counter[str](), Counter[str]()
    for pixels, own in spread([(pixels, own) for pixels, own in ordinary if len(own)], count):
        for kind, change, _ in (form for form in FORMS if name in form[2]):
            foreign = change(pixels)
            handled[kind] += is_handled(own, afresh(detector, foreign), foreign.shape[2] / pixels.shape[2])
            given[kind] += 1
    return [
        name,
        *(f"{handled[kind]} of {given[kind]}" for kind in dict.fromkeys(form[0] for form in FORMS)),
        f"{sum(is_warned(own) for _, own in ordinary)} of {len(ordinary)}",
        f"{sum(is_warned(afresh(detector, part)) for part in parts)} of {len(parts)}",
        f"{added_time(detector, [pixels for pixels, _ in folder]):.1%}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--images", type=int, default=10, help="for each foreign form; ten times as many are ordinary")
    options = parser.parse_args()
    logging.disable()
    kinds = [f"{kind}: handled" for kind in dict.fromkeys(form[0] for form in FORMS)]
    header = ["Model", *kinds, "ordinary: warned", "empty: warned", "added time"]
    print_table(header, (measure(name, options.images) for name in options.models))
