"""Prepares the data of `vessels`: python recipes/make_vessels_data.py PORTS OUT [HELD_OUT...]

PORTS holds sen2ships, in `images` and `labels`. OUT gets each port as it is, and partly synthetic copies of it with
more vessels, islets and surf pasted in, since ten ports with 262 vessels are too few to learn from.
"""

import csv
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from vessel_painting import NIR, REACH, RED, Original, around, paint_cranes, paint_islet, paint_surf, paint_wake
from vessel_places import TRIES, Harbour, Place, Room

from fressdet.data.dataset_file import load_dataset
from fressdet.data.splits import read_split
from fressdet.geometry.boxes import Floats, to_corners

# Model-labelled: a first model's boxes that show a vessel with no label, or what may be one.
UNLABELLED = Path(__file__).with_name("vessels-unlabelled.csv")
COPIES, PASTED = 20, 45  # of each port, and vessels or groups of them in each copy
LOOKALIKES = 8  # islets, and as many patches of surf, in each copy
WAYS = {"alongside": 0.65, "stern to": 0.07, "at anchor": 0.16, "under way": 0.12}
RAFT_SHARE, ROW_SHARE = 0.12, 0.65  # of vessels alongside, and of those stern to, that get another beside them
CRANE_SHARE = 0.35
SHORTEST_UNDER_CRANES, LONGEST_STERN_TO = 20, 18  # pixels
FULL_REFLECTANCE = 10_000


class Port(NamedTuple):
    name: str
    pixels: Floats
    vessels: Floats
    unclear: Floats
    place: dict[str, object]  # its CRS and transform, from which the model learns its pixel size


def read_ports(folder: Path, scratch: Path) -> list[Port]:
    scratch.mkdir(parents=True, exist_ok=True)
    (listing := scratch / "ports.yaml").write_text(
        f"{{path: '{folder.resolve()}', train: [images/train, images/val], val: images/val, names: [vessel]}}"
    )
    with UNLABELLED.open() as file:
        added = list(csv.reader(file))

    def boxes_of(*port_and_class: str) -> Floats:
        return np.array([row[2:] for row in added if tuple(row[:2]) == port_and_class], float).reshape(-1, 5)

    ports = []
    for sample in read_split(load_dataset(listing), "train").samples:
        name = sample.files[0].stem
        with rasterio.open(sample.files[0]) as raster:
            vessels = np.vstack([sample.truth.boxes, boxes_of(name, "vessel")])
            place = {"crs": raster.crs, "transform": raster.transform}
            ports.append(Port(name, raster.read().astype(float), vessels, boxes_of(name, "unclear"), place))
    return ports


def with_more_vessels(
    port: Port, donors: Sequence[Port], harbours: dict[str, Harbour], random: np.random.Generator
) -> Port:
    pixels, harbour, vessels = port.pixels.copy(), harbours[port.name], list(port.vessels)
    fleet = [Original(donor.pixels, harbours[donor.name].level, box) for donor in donors for box in donor.vessels]
    room = Room(np.vstack([port.vessels, port.unclear]))

    def add(choice: Sequence[Original], place: Place, has_wake: bool = False) -> Floats | None:
        original = choice[random.integers(len(choice))]
        if (box := room.take(place, *original.another_size(random), random)) is not None:
            if has_wake:
                paint_wake(pixels, box, random)
            original.paste(pixels, harbour.level, box, random)
            vessels.append(box)
        return box

    def add_abreast(box: Floats | None, share: float) -> None:
        while box is not None and random.random() < share:
            alike = [original for original in fleet if original.box[2] < 1.2 * box[2]]
            box = add(alike, partial(harbour.abreast, box))

    for _ in range(LOOKALIKES):
        add_lookalikes(pixels, harbour, room, donors[random.integers(len(donors))].pixels, random)
    short = [original for original in fleet if original.box[2] < LONGEST_STERN_TO]
    for way in random.choice(list(WAYS), PASTED, p=list(WAYS.values())):
        if way == "stern to":
            add_abreast(add(short, harbour.stern_to), ROW_SHARE)
        elif way != "alongside":
            add(fleet, harbour.anchorage, has_wake=way == "under way")
        elif (box := add(fleet, harbour.berth)) is not None:
            if box[2] > SHORTEST_UNDER_CRANES and random.random() < CRANE_SHARE:
                paint_cranes(pixels, box, random)
            add_abreast(box, RAFT_SHARE)
    return port._replace(pixels=pixels, vessels=np.array(vessels))


def add_lookalikes(pixels: Floats, harbour: Harbour, room: Room, donor: Floats, random: np.random.Generator) -> None:
    """Add a green islet and a patch of surf, or whatever is new to the water would be taken for a vessel."""
    patches = [around(donor, xy) for xy in random.integers(REACH, np.subtract(donor.shape[:0:-1], REACH), (TRIES, 2))]
    green = [land for land in patches if (land[NIR] > 2 * land[RED]).mean() > 0.7]
    place = random.choice([harbour.stern_to, harbour.anchorage])
    width, length = np.sort(random.uniform(5, (14, 36)))
    if (box := room.take(place, length, width, random)) is not None and green:
        paint_islet(pixels, box, green[0], random)
    if (box := room.take(harbour.offshore, random.uniform(20, 70), random.uniform(6, 16), random)) is not None:
        paint_surf(pixels, box, random)


def on_another_day(port: Port, water: Floats, other_water: Floats, random: np.random.Generator) -> Port:
    """The port with another's water and air, and in another light."""
    light = 2 ** (random.uniform(-0.3, 0.3) + random.uniform(-0.2, 0.2, water.shape))
    level = water + random.random() * (other_water - water)
    return port._replace(pixels=(level + light * (port.pixels - water)).clip(1) * port.pixels.any(0))


def store(port: Port, out: Path, name: str) -> None:
    bands, rows, cols = port.pixels.shape
    with rasterio.open(out / f"{name}.tif", "w", "GTiff", cols, rows, bands, dtype="uint16", **port.place) as raster:
        raster.write(port.pixels.clip(0, FULL_REFLECTANCE).round())
    lines = (
        " ".join(f"{value:.2f}" for value in corners.ravel()) + f" {label}\n"
        for label, boxes in (("vessel", port.vessels), ("unclear", port.unclear))
        for corners in to_corners(boxes)
    )
    (out / f"{name}.txt").write_text("".join(lines))


def prepare(folder: Path, out: Path, held_out: Sequence[str] = ()) -> None:
    """Neither the ground nor the vessels of the `held_out` ports are used."""
    ports = [port for port in read_ports(folder, out) if port.name not in held_out]
    random, harbours = np.random.default_rng(0), {port.name: Harbour(port.pixels) for port in ports}
    for port in ports:
        store(port, out, port.name)
        for copy in range(COPIES):
            waters = harbours[port.name].level, harbours[random.choice(list(harbours))].level
            busier = with_more_vessels(port, ports, harbours, random)
            store(on_another_day(busier, *waters, random), out, f"{port.name}-{copy}")


if __name__ == "__main__":
    prepare(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
