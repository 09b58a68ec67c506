"""Short training runs at equal steps, which differ in one thing: python benchmarks/learning/ablation.py COMPARISON DIR

The data is found through FRESSDET_DATA. A stopped comparison goes on where it was, and two processes can share one
by taking different `--seeds`.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from common import print_table
from short_runs import RECIPES, Keys, bundled, mean_and_spread, run

# No collages, no revisits and no change of contrast, with AdamW.
PLAIN = {
    **{"batch": 4, "crops": [128, 128, 192], "object_share": 0.8, "learning_rate": 0.004, "weight_decay": 0.02},
    **{"flip": True, "rotate": 0.4, "scale": 0.4, "gain": 0.25, "final_learning_rate": 0.00004},
}
MUON = {"optimiser": "muon"}
REVISITS = MUON | {"paste": 2, "revisit": 0.3, "class_loss": 1}
COLOUR_ONLY = {"bands": [1, 2, 3], "channels": 3, "band_names": ["red", "green", "blue"]}


class Run(NamedTuple):
    arch: str = ""
    settings: Keys | None = None  # of the recipe
    keys: Keys | None = None  # of the dataset file


class Comparison(NamedTuple):
    dataset: Keys
    steps: int
    runs: dict[str, Run]


PARTS = {
    "every part": Run(),
    "warp held at the identity": Run(settings={"warp_rate": 0}),
    "warp at a fifth of the rate": Run(settings={"warp_rate": 0.2}),
    "warp at the paper's rate": Run(settings={"warp_rate": 1}),
    "no SpeIW": Run("spectral=none"),
    "no ReCoW": Run("recow=off"),
}

COMPARISONS = {
    "parts-trees": Comparison(bundled("trees-start"), 400, PARTS),
    "parts-synthetic": Comparison(bundled("demo-small", optimiser="muon"), 400, PARTS),
    "infrared": Comparison(bundled("trees-start"), 400, {"four bands": Run(), "colour only": Run(keys=COLOUR_ONLY)}),
    "designs": Comparison(
        bundled("ships") | {"recipe": PLAIN},
        1214,
        {"full": Run("size=full"), "small": Run(), "small with exact decoding": Run("decoding=exact")},
    ),
    "recipe": Comparison(
        bundled("ships") | {"recipe": PLAIN},
        500,
        {
            "AdamW": Run(),
            "Muon": Run(settings=MUON),
            "Muon, no free turns": Run(settings=MUON | {"rotate": 0}),
            "Muon, mosaics": Run(settings=MUON | {"mosaic": 0.5}),
            "Muon, pasting": Run(settings=MUON | {"paste": 2}),
            "Muon, pasting, revisits": Run(settings=REVISITS),
            "Muon, pasting for 70% of the run, revisits": Run(settings=REVISITS | {"collage_until": 0.7}),
        },
    ),
}


def main(name: str, out: Path, seeds: list[int]) -> None:
    dataset, steps, runs = COMPARISONS[name]
    if "FRESSDET_DEMO_DATA" in dataset["path"] and "FRESSDET_DEMO_DATA" not in os.environ:
        subprocess.run([sys.executable, RECIPES / "make_demo_data.py", out / "scenes"], check=True)
        os.environ["FRESSDET_DEMO_DATA"] = str((out / "scenes").resolve())
    rows = []
    for title, (arch, settings, keys) in runs.items():
        changed = dataset | (keys or {}) | {"recipe": dataset["recipe"] | (settings or {})}
        folder = out / name / "".join(letter if letter.isalnum() else "-" for letter in title)
        results = [run(folder / str(seed), changed, steps, arch=f"size=small,{arch}", seed=seed) for seed in seeds]
        ap50, ap, f_score = ([last.spec.validation[key] for last in results] for key in ("ap50", "ap", "f_score"))
        rows.append((title, mean_and_spread(ap50), mean_and_spread(ap), mean_and_spread(f_score, 3)))
    print_table((f"{name}, {steps} steps", "AP50", "AP", "F-score"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("comparison", choices=COMPARISONS)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    main(arguments.comparison, arguments.out, arguments.seeds)
