"""What a run gets with no tuning, at equal processor time on one thread.

    python benchmarks/first_try.py recipe ships DIR --minutes 5     # the automatic recipe against the tuned one
    python benchmarks/first_try.py start ships DIR --minutes 2      # a bundled model against scratch, on thermal cars

The data is found through FRESSDET_DATA. A run that is already in DIR is not repeated.
"""

import argparse
import os
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
import yaml

import fressdet
from common import print_table
from fressdet.model.locate import open_checkpoint
from fressdet.training import trainer

RECIPES = Path(__file__).parent.parent / "recipes"
OBJECT_COUNTS = (20, 100)
MOST_CARS_A_FRAME = 6  # so that even 20 come from several flights


def run(folder: Path, dataset: dict, options: argparse.Namespace, start: str | None = None) -> tuple:
    folder = folder.with_name(f"{folder.name}-seed{options.seed}")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "data.yaml").write_text(yaml.safe_dump(dataset))
    arch = "" if start else options.arch
    best = fressdet.train(
        folder / "data.yaml", folder, start=start, minutes=options.minutes, arch=arch, seed=options.seed, resume=True
    )
    figures, steps = (
        open_checkpoint(best).spec.validation,
        open_checkpoint(folder / "last.safetensors").training_state["step"],
    )
    return folder.name, steps, f"{figures['ap50']:.1f}", f"{figures['ap']:.1f}", f"{figures['f_score']:.3f}"


def compare_recipes(options: argparse.Namespace) -> list[tuple]:
    tuned = yaml.safe_load((RECIPES / f"{options.name}.yaml").read_text())
    tuned["recipe"].pop("epochs")  # the time alone sets the length of both
    automatic = {key: value for key, value in tuned.items() if key != "recipe"}
    runs = {"tuned": tuned, "automatic": automatic}
    return [run(options.out / f"{options.name}-{name}", dataset, options) for name, dataset in runs.items()]


def thermal_cars(count: int, out: Path) -> dict:
    """Seeded frames that hold exactly `count` cars between them, and every third validation frame."""
    root = Path(os.environ["FRESSDET_DATA"], "thermal")
    frames, chosen, missing = sorted((root / "images" / "train").iterdir()), [], count
    for frame in np.random.default_rng(0).permutation(frames):
        cars = (root / "labels" / "train" / f"{frame.stem}.xml").read_text().count("<name>Car</name>")
        if 0 < cars <= min(missing, MOST_CARS_A_FRAME):
            chosen.append(frame)
            missing -= cars
    lists = {"train": chosen, "val": sorted((root / "images" / "val").iterdir())[::3]}
    out.mkdir(parents=True, exist_ok=True)
    for split, images in lists.items():
        (out / f"{split}-{count}.txt").write_text("".join(f"{image}\n" for image in images))
    return {
        **{split: str((out / f"{split}-{count}.txt").resolve()) for split in lists},
        "names": ["Car"],
        "aliases": {"Person": None, "Bicycle": None},
        "ignore": ["OtherVehicle", "DontCare"],
    }


def compare_starts(options: argparse.Namespace) -> list[tuple]:
    return [
        run(options.out / f"cars{count}-{start or 'scratch'}", thermal_cars(count, options.out), options, start)
        for count in OBJECT_COUNTS
        for start in (None, options.name)
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("comparison", choices=("recipe", "start"))
    parser.add_argument("name", help="a recipe in recipes/, or the bundled model to start from")
    parser.add_argument("out", type=Path)
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--arch", default="")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    trainer.time = SimpleNamespace(monotonic=time.process_time)  # other jobs on the machine then cost no steps
    compare = compare_recipes if arguments.comparison == "recipe" else compare_starts
    print_table(("run", "steps", "AP50", "AP", "F-score"), compare(arguments))
