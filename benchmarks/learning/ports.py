"""Cross-validates the `vessels` recipe over ports: python benchmarks/learning/ports.py DIR [--from MODEL] [--steps N]

One port of validation holds too few vessels to choose settings by. Here the ten ports fall into three groups, and
each group is scored by a run that saw only the other two. The data is found through FRESSDET_DATA.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import yaml

from common import print_table
from short_runs import RECIPES, bundled, mean_and_spread, run

GROUPS = (  # of about 87 vessels each
    ("busan", "gdynia", "valencia"),
    ("santos", "hedland", "klang"),
    ("durban", "algiers", "casablanca", "honolulu"),
)


def main(options: argparse.Namespace) -> None:
    ports = Path(os.environ["FRESSDET_DATA"], "vessels")
    images = sorted(ports.glob("images/*/*.tif"))
    figures = []
    for held_out in GROUPS:
        pasted = options.out.resolve() / f"without-{held_out[0]}"
        subprocess.run([sys.executable, RECIPES / "make_vessels_data.py", ports, pasted, *held_out], check=True)
        splits = {"train": str(pasted), "val": [str(image) for image in images if image.stem in held_out]}
        keys = bundled("vessels", **yaml.safe_load(options.settings)) | splits
        last = run(options.out / held_out[0], keys, options.steps, start=options.start, arch=options.arch)
        figures.append(last.spec.validation)
    rows = [
        (", ".join(ports), f"{row['ap50']:.1f}", f"{row['ap']:.1f}") for ports, row in zip(GROUPS, figures, strict=True)
    ]
    rows.append(("mean", *(mean_and_spread([row[key] for row in figures]) for key in ("ap50", "ap"))))
    print_table(("ports held out", "AP50", "AP"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--from", dest="start", help="a model to start from")
    parser.add_argument("--arch", default="size=fine")
    parser.add_argument("--steps", type=int, default=8000)
    parser.add_argument("--settings", default="{}", help="changes to the recipe, such as '{haze: 0}'")
    main(parser.parse_args())
