"""Helpers that several test modules share."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import rasterio
import shapely
from rasterio.transform import from_origin

from fressdet.detections import Detections
from fressdet.geometry.boxes import canonical
from fressdet.model.architecture import Architecture
from fressdet.model.checkpoint import save_checkpoint
from fressdet.model.locate import open_checkpoint
from fressdet.model.spec import Band, ModelSpec
from fressdet.outputs.label_text import label_lines
from fressdet.storage.files import write_atomically
from fressdet.synthetic.scene import TRAINING_SEEDS, as_geotiff, make_scene

ROOT = Path(__file__).parents[2]
UTM = {"crs": "EPSG:32633", "transform": from_origin(500_000, 5_300_000, 0.15, 0.15)}
FRESSDET = [sys.executable, "-m", "fressdet"]
WINDOWS = sys.platform == "win32"


def not_on_windows(reason):
    return pytest.mark.skipif(WINDOWS, reason=reason)


def as_named(text):
    """Text with a path in it, as this system writes that."""
    return text.replace("/", os.sep)


def real_data(*parts):
    path = Path(os.environ.get("FRESSDET_DATA", "unset"), *parts)
    if not path.exists():
        pytest.skip(f"needs {'/'.join(parts)} under FRESSDET_DATA")
    return path


def write_raster(path, pixels, driver="GTiff", colorinterp=None, mask=None, names=None, scaling=None, **profile):
    count, height, width = pixels.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", driver, width, height, count, dtype=pixels.dtype, **profile) as dataset:
        if colorinterp:
            dataset.colorinterp = [rasterio.enums.ColorInterp[name] for name in colorinterp]
        dataset.write(pixels)
        if mask is not None:
            dataset.write_mask(mask)
        if names:
            dataset.descriptions = names
        if scaling:
            dataset.scales, dataset.offsets = [scaling[0]] * count, [scaling[1]] * count
    return path


def plain_spec(bands=3, classes=("a", "b"), **architecture):
    statistics = tuple(Band(f"band {index + 1}", 100, 50, 0, 255, 100) for index in range(bands))
    return ModelSpec(Architecture(**architecture), statistics, classes)


def demo_with(folder, **changes):
    """A checkpoint of the small demo model, with these changes to its spec."""
    demo, path = open_checkpoint("demo-small"), folder / "changed.safetensors"
    save_checkpoint(replace(demo, spec=replace(demo.spec, **changes)), path)
    return path


def detections(boxes, scores=None, class_ids=None, names=("a", "b"), **more):
    boxes = canonical(boxes)
    scores = np.ones(len(boxes)) if scores is None else np.array(scores, float)
    return Detections(boxes, scores, np.array([0] * len(boxes) if class_ids is None else class_ids, int), names, **more)


def random_boxes(seed, count, extent=100, sizes=(4, 50)):
    low, high = (0, 0, sizes[0], sizes[0], -np.pi), (extent, extent, sizes[1], sizes[1], np.pi)
    return canonical(np.random.default_rng(seed).uniform(low, high, (count, 5)))


def shapely_iou(first, second):
    """Between two sets of corners."""
    first, second = shapely.polygons(first)[:, None], shapely.polygons(second)[None]
    shared = shapely.area(shapely.intersection(first, second))
    return shared / (shapely.area(first) + shapely.area(second) - shared)


def assert_same_boxes(first, second, iou=0.99):
    """Each is `Detections`, or corners."""
    first, second = (getattr(side, "corners", side) for side in (first, second))
    assert len(first) == len(second)
    assert len(second) > 0
    overlaps = shapely_iou(first, second)
    assert min(overlaps.max(0).min(), overlaps.max(1).min()) >= iou


def turned(corners, cols):
    """Where `numpy.rot90` takes the points of an image this wide."""
    return np.stack([corners[..., 1], cols - corners[..., 0]], -1)


def features(path):
    return json.loads(Path(path).read_text())["features"]


def write_dataset(root, recipe="epochs: 1", images=4):
    """A few small synthetic scenes, as both splits."""
    for index in range(images):
        pixels, truth = make_scene(TRAINING_SEEDS + index, 128, 128, 5)
        write_atomically(root / "images" / f"{index}.tif", as_geotiff(pixels))
        write_atomically(root / "labels" / f"{index}.txt", "".join(label_lines(truth, "yolo-obb", 128, 128)).encode())
    text = f"train: images\nval: images\nnames: [car, decoy, truck, bus]\nrecipe: {{crops: 64, batch: 4, {recipe}}}\n"
    write_atomically(root / "data.yaml", text.encode())
    return root / "data.yaml"


class Outcome(NamedTuple):
    code: int
    out: str
    err: str
