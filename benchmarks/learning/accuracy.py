"""Trains YOLO11n-obb and FressDet from scratch for equal processor time, and scores both with one scorer.

    python benchmarks/learning/accuracy.py ships DIR --minutes 15
    python benchmarks/learning/accuracy.py ships DIR --minutes 95 --ours ships    # against a model that took that long

The peer has no pretrained weights. It runs in an environment of its own, which is made in DIR on first use, since
Ultralytics is AGPL and no dependency of FressDet. The data is found through FRESSDET_DATA. A stopped comparison goes
on where it was.
"""

import argparse
import json
import math
import subprocess
import venv
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import PIL.Image
import yaml

from common import print_table
from fressdet.data.cropper import Cropper
from fressdet.data.dataset_file import Dataset, load_dataset
from fressdet.data.recipe import Recipe
from fressdet.data.sample import Sample
from fressdet.data.splits import read_split
from fressdet.detections import Detections
from fressdet.evaluation.metrics import Pair
from fressdet.evaluation.predict import EVALUATION_CONFIDENCE, predict, scored_only
from fressdet.evaluation.report import evaluate
from fressdet.geometry.boxes import canonical, transform
from fressdet.loading import Hardware, load_backend
from fressdet.model.spec import ModelSpec
from fressdet.native import survivors
from fressdet.outputs.label_text import label_lines
from fressdet.raster.window import Window
from short_runs import bundled, run, write_dataset

TILE = 256  # whole 640 px images would leave the peer a sixth of the steps
FEWEST_TILES, TILES_A_MINUTE = 6000, 400  # so that the peer sees each only two or three times
PEER_STRIDE = 32


def peer_python(folder: Path) -> Path:
    python = folder / "bin" / "python"
    if not (folder / "installed").exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "ultralytics"], check=True)
        (folder / "installed").touch()
    return python


def write_picture(pixels: np.ndarray, spec: ModelSpec, path: Path) -> None:
    """The peer takes only 8 bits, in a TIFF with a page for each band. A square root keeps dark water apart."""
    levels = 255 * np.sqrt(pixels.clip(0) / spec.reflectance) if spec.reflectance else pixels
    first, *rest = (PIL.Image.fromarray(band) for band in levels.round().clip(0, 255).astype(np.uint8))
    path.parent.mkdir(parents=True, exist_ok=True)
    first.save(path, save_all=True, append_images=rest)


def write_tiles(samples: Sequence[Sample], spec: ModelSpec, recipe: Recipe, folder: Path, count: int) -> None:
    """The peer gets our zoom, and tiles that are chosen, enlarged and inverted as ours are. It adds its own changes."""
    shared = {name: getattr(recipe, name) for name in ("object_share", "balance", "enlarge", "invert")}
    plain = Recipe(crops=(TILE,), **shared)
    random = np.random.default_rng(0)
    with closing(Cropper(samples, spec, plain)) as cropper:
        for number in range(count):
            crop = cropper.crop(TILE, random)
            lines = label_lines(crop.truth[crop.is_target], "yolo-obb", TILE, TILE)
            rows = [line.split() for line in lines]
            # It drops a whole image if one corner lies outside.
            text = "".join(f"{row[0]} {' '.join(map(str, np.array(row[1:], float).clip(0, 1)))}\n" for row in rows)
            split = "train" if number >= 8 else "val"  # it needs a validation split, which decides nothing here
            write_picture(crop.pixels, spec, folder / "images" / split / f"{number}.tif")
            (folder / "labels" / split).mkdir(parents=True, exist_ok=True)
            (folder / "labels" / split / f"{number}.txt").write_text(text)
    keys = {"path": str(folder.resolve()), "train": "images/train", "val": "images/val"}
    (folder / "data.yaml").write_text(yaml.safe_dump(keys | {"channels": len(spec.bands), "names": list(spec.classes)}))


def write_scenes(samples: Sequence[Sample], spec: ModelSpec, folder: Path) -> None:
    """Whole validation images, zoomed, and padded so that the peer need not resize them."""
    for number, sample in enumerate(samples):
        with sample.open(spec.zoom, spec.reflectance) as image:
            rows, cols = (math.ceil(side / PEER_STRIDE) * PEER_STRIDE for side in (image.rows, image.cols))
            write_picture(image.read(Window(0, 0, rows, cols), spec.fill).pixels, spec, folder / f"{number}.tif")


def peer_pairs(found: dict[str, list], samples: Sequence[Sample], spec: ModelSpec) -> list[Pair]:
    """The peer's candidates go through our suppression, so that only the networks differ."""
    pairs = []
    for number, sample in enumerate(samples):
        rows = np.reshape(found[f"{number}.tif"], (-1, 7))
        boxes = transform(canonical(rows[:, :5]), np.eye(2) / spec.zoom)
        boxes = Detections(boxes, rows[:, 5], rows[:, 6].astype(np.int64), spec.classes).best_first()
        pairs.append((scored_only(boxes[survivors(boxes.boxes, boxes.class_ids, spec.iou)], sample), sample.truth))
    return pairs


def run_peer(dataset: Dataset, val: Sequence[Sample], spec: ModelSpec, options: argparse.Namespace) -> dict:
    folder = options.out / f"{options.name}-peer"
    result = folder / "result.json"
    if not result.exists():
        count = max(FEWEST_TILES, round(TILES_A_MINUTE * options.minutes))
        write_tiles(read_split(dataset, "train").samples, spec, dataset.recipe, folder, count)
        write_scenes(val, spec, folder / "scenes")
        settings = {"minutes": options.minutes, "tile": TILE, "conf": EVALUATION_CONFIDENCE}
        settings |= {"turns": bool(dataset.recipe.rotate), "scale": dataset.recipe.scale}
        script = Path(__file__).with_name("train_yolo.py")
        subprocess.run([peer_python(options.out / "peer"), script, folder, json.dumps(settings)], check=True)
    return json.loads(result.read_text())


def main(options: argparse.Namespace) -> None:
    keys, folder = bundled(options.name), options.out / f"{options.name}-ours"
    dataset = load_dataset(write_dataset(folder, keys))
    if not options.ours:
        keys["recipe"].pop("epochs", None)  # the time alone sets the length
        run(folder, keys, minutes=options.minutes, arch=options.arch)
    backend = load_backend(options.ours or folder / "last.safetensors", Hardware())
    spec, val = backend.spec, read_split(dataset, "val").samples
    peer = run_peer(dataset, val, spec, options)
    rows = []
    for name, pairs in (
        ("FressDet", [predict(backend, sample) for sample in val]),
        (f"YOLO11n-obb, not pretrained ({peer['steps']} steps)", peer_pairs(peer["found"], val, spec)),
    ):
        evaluation = evaluate(dataset, val, pairs, spec.classes)
        figures = evaluation.summary(evaluation.deciding.best_confidence() or 1)
        rows.append((name, *(f"{figures[key]:.1f}" for key in ("ap30", "ap50", "ap")), f"{figures['f_score']:.3f}"))
    print_table((f"{options.name}, {options.minutes:g} minutes", "AP30", "AP50", "AP", "best F-score"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", help="of a file in recipes, such as aerial or trees-start")
    parser.add_argument("out", type=Path)
    parser.add_argument("--minutes", type=float, default=15, help="of one core, for each side")
    parser.add_argument("--arch", default="size=small", help="of our side")
    parser.add_argument("--ours", help="a model of ours that was already trained for that long")
    main(parser.parse_args())
