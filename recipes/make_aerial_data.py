"""Prepares the data of `aerial`: python recipes/make_aerial_data.py TILES GROUND OUT

TILES is a copy of github.com/mihajlov39547/iSAID-Sliced-512, and GROUND one of github.com/palewithout/RSSCN7.
OUT gets `images` and `labels` for the splits `train` and `val`, and for the empty ground of each.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import shapely
from numpy.typing import NDArray

Points = NDArray[np.float64]

TILE = 512
PIXEL_RIM = np.array([(0.1, 0.5), (0.5, 0.1), (0.9, 0.5), (0.5, 0.9)])
UNCLEAR = "unclear"  # the recipe teaches such a place neither as an object nor as background
# By what the tiles show, since the repository's own names are in another order. 6 is helicopters.
CLASSES = {0: "car", 1: "truck", 9: "boat", 7: "plane", 8: "tank", 11: "pool", 6: UNCLEAR}
# In pixels. A speck that is shorter says nothing of its class, and teaches that any speck is an object.
SHORTEST = {"car": 7.5, "truck": 10, "boat": 9, "plane": 11, "tank": 8, "pool": 8, UNCLEAR: 0}
# The repository's splits mix neighbouring tiles. Each of these runs of tile numbers starts and ends between scenes.
VALIDATION_RUNS = (
    range(5490, 5753),
    range(6994, 7296),
    range(8494, 8795),
    range(10304, 10603),
    range(12076, 12384),
    range(13612, 13870),
    range(15001, 15248),
)
EMPTY_KINDS = ("aGrass", "bField", "eForest", "dRiverLake")
EMPTY_HELD_OUT = 5  # one in so many
# Model-labelled: the images in which a first model's surest box shows a real object, or a built-up place.
NOT_EMPTY = Path(__file__).with_name("aerial-not-empty.txt")


def axis_of_symmetry(outline: Points) -> float:
    """The least rectangle around a plane runs from nose to wing tip, so its fuselage is found by mirroring."""
    ring = shapely.LinearRing(outline)
    spaced = shapely.get_coordinates(shapely.line_interpolate_point(ring, np.arange(64) / 64, normalized=True))
    points = ((spaced - spaced.mean(0)) @ (1, 1j)).astype(np.complex64)
    angles = np.radians(np.arange(0, 180, 2))
    mirrored = np.exp(2j * angles).astype(np.complex64)[:, None] * points.conj()
    return float(angles[np.abs(mirrored[..., None] - points).min(-1).mean(-1).argmin()])


def rectangle_along(outline: Points, angle: float) -> Points:
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    local = outline @ axes.T
    (left, top), (right, bottom) = local.min(0), local.max(0)
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)]) @ axes


def cut_length(outline: Points) -> float:
    """How far the outline runs along the tile's edge."""
    on_edge = np.hstack([outline < 1.5, outline > TILE - 1.5])
    return sum(np.ptp(outline[touches], axis=0).max() for touches in on_edge.T if touches.any())


def label(name: str, outline: Points) -> str:
    """Return the object's DOTA line."""
    # The outline runs through the indices of the object's outermost pixels, so it is moved out to their rims.
    pixels = (outline[:, None] + PIXEL_RIM).reshape(-1, 2)
    least = shapely.oriented_envelope(shapely.linestrings(pixels))
    corners = shapely.get_coordinates(least)[:4]
    width, length = sorted(np.linalg.norm(corners[1:3] - corners[:2], axis=1))
    cut = cut_length(outline)
    if name == "plane":
        is_fragment = cut > 0.12 * length
    elif name in ("tank", "pool"):
        is_fragment = cut > 0.9 * length and length > 1.5 * width
    else:  # a long piece of a ship still looks like one; an end or a sliver does not
        is_fragment = cut > 0.5 * length
    if is_fragment or length < SHORTEST.get(name, 8):
        name = UNCLEAR
    elif name in ("plane", "tank"):  # a tank is round, so its least rectangle has any angle
        corners = rectangle_along(pixels, axis_of_symmetry(outline) if name == "plane" else 0)
    return " ".join(f"{value:.1f}" for value in corners.ravel()) + f" {name}\n"


def labels_of(tile: Path, classes: dict[int, str] = CLASSES) -> str:
    lines = []
    for line in (tile.parent.with_name("labels") / f"{tile.stem}.txt").read_text().splitlines():
        number, *coordinates = line.split()
        if int(number) in classes and len(coordinates) >= 6:
            lines.append(label(classes[int(number)], np.array(coordinates, float).reshape(-1, 2) * TILE))
    return "".join(lines)


def store(image: Path, labels: str, out: Path, split: str, name: str) -> None:
    for kind in ("images", "labels"):
        (out / kind / split).mkdir(parents=True, exist_ok=True)
    shutil.copyfile(image, out / "images" / split / f"{name}.jpg")
    (out / "labels" / split / f"{name}.txt").write_text(labels)


def split_of(tile: Path) -> str:
    return "val" if any(int(tile.name.split("_")[1]) in run for run in VALIDATION_RUNS) else "train"


def store_tiles(tiles: Path, out: Path) -> None:
    for tile in sorted(tiles.glob("*/images/tile_*.jpg")):
        number = int(tile.name.split("_")[1])
        store(tile, labels_of(tile), out, split_of(tile), f"{number:05}-{tile.stem[-6:]}")  # a number may occur twice


def store_empty_ground(ground: Path, out: Path) -> None:
    not_empty = set(NOT_EMPTY.read_text().split())
    for kind in EMPTY_KINDS:
        for index, image in enumerate(sorted((ground / kind).glob("*.jpg"))):
            if image.stem not in not_empty:
                store(image, "", out, "empty-train" if index % EMPTY_HELD_OUT else "empty-val", image.stem)


if __name__ == "__main__":
    tiles, ground, out = map(Path, sys.argv[1:])
    store_tiles(tiles, out)
    store_empty_ground(ground, out)
