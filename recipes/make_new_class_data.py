"""Prepares a few labels of a class that `aerial` lacks: python recipes/make_new_class_data.py TILES NAME OUT

TILES is a copy of github.com/mihajlov39547/iSAID-Sliced-512, and NAME is `court` or `bridge`. OUT/data.yaml is the
dataset file, for benchmarks/learning/add_classes.py.
"""

import sys
from pathlib import Path

from make_aerial_data import UNCLEAR, labels_of, split_of, store

NUMBERS = {"court": 13, "bridge": 3}
OBJECTS = 117  # about so many to train on

if __name__ == "__main__":
    tiles, name, out = Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3])
    in_order = sorted(tiles.glob("*/images/tile_*.jpg"), key=lambda tile: tile.name)
    labels = {tile: text for tile in in_order if (text := labels_of(tile, {NUMBERS[name]: name}))}
    train, val = ([tile for tile in labels if split_of(tile) == split] for split in ("train", "val"))
    step = round(sum(labels[tile].count(name) for tile in train) / OBJECTS)
    for tile in (*train[::step], *val):
        store(tile, labels[tile], out, split_of(tile), tile.stem[5:10].strip("_") + tile.stem[-6:])
    (out / "data.yaml").write_text(f"train: images/train\nval: images/val\nnames: [{name}]\nignore: [{UNCLEAR}]\n")
