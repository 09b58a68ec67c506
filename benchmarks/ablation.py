"""Short training runs at equal steps, on the data in FRESSDET_DATA: python benchmarks/ablation.py COMPARISON DIR

The comparisons are parts, infrared and designs. A stopped comparison goes on where it was.
"""

import subprocess
import sys
from pathlib import Path

import yaml

from common import FRESSDET, print_table
from fressdet.model.locate import open_checkpoint

RECIPES = Path(__file__).parents[1] / "recipes"
COLOUR_ONLY = {"bands": [1, 2, 3], "channels": 3, "band_names": ["red", "green", "blue"]}

# The recipe, what changes in it, and each run's --arch and dataset keys.
COMPARISONS = {
    "parts": (
        "ships",
        {"epochs": 0.6, "batch": 8, "crops": [128], "warmup_epochs": 0.05, "warp_rate": 0.02},
        {
            "all three": ("", {}),
            "no SpeIW": ("spectral=none", {}),
            "no ReCoW": ("recow=off", {}),
            "plain head": ("head=plain", {}),
            "all three at warp_rate 1": ("", {"recipe": {"warp_rate": 1}}),
        },
    ),
    "designs": (
        "ships",
        {"epochs": 1.37, "batch": 4, "crops": [128, 128, 192], "warmup_epochs": 0.1, "warp_rate": 0.02},
        {
            "full": ("size=full,decoding=continuous", {}),
            "small": ("size=small,decoding=continuous", {}),
            "small with exact decoding": ("size=small,decoding=exact", {}),
        },
    ),
    "infrared": (
        "trees",
        {"epochs": 0.56},
        {"four bands": ("", {}), "colour only": ("", COLOUR_ONLY)},
    ),
}


def main(comparison: str, out: Path) -> None:
    recipe, changes, runs = COMPARISONS[comparison]
    rows = []
    for name, (arch, keys) in runs.items():
        folder, base = out / name.replace(" ", "-"), yaml.safe_load((RECIPES / f"{recipe}.yaml").read_text())
        dataset = base | keys | {"recipe": base["recipe"] | changes | keys.get("recipe", {}) | {"validations": 1}}
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "data.yaml").write_text(yaml.safe_dump(dataset))
        arch = f"decoding=exact,{arch}"  # that of the documented runs, unless a run names its own
        subprocess.run(
            [*FRESSDET, "train", folder / "data.yaml", "--out", folder, "--arch", arch, "--resume"], check=True
        )
        last = open_checkpoint(folder / "last.safetensors")
        figures = last.spec.validation
        rows.append(
            (
                name,
                last.training_state["step"],
                f"{figures['ap50']:.1f}",
                f"{figures['ap']:.1f}",
                f"{figures['f_score']:.3f}",
            )
        )
    print_table(("run", "steps", "AP50", "AP", "F-score"), rows)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
