"""Prepares the data of `vessels`: python recipes/make_vessels_data.py PORTS OUT [HELD_OUT...]

PORTS holds sen2ships, in `images` and `labels`. OUT gets each port as it is, and partly synthetic copies of it with
more piers, vessels and lookalikes pasted in, since ten ports with 262 vessels are too few to learn from.
"""

import csv
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from vessel_painting import (
    NIR,
    REACH,
    RED,
    Original,
    around,
    paint_buoy,
    paint_cranes,
    paint_islet,
    paint_pier,
    paint_surf,
    paint_wake,
    turned,
)
from vessel_places import TRIES, Harbour, Place, Room

from fressdet.data.dataset_file import load_dataset
from fressdet.data.splits import read_split
from fressdet.geometry.boxes import Floats, to_corners

# Model-labelled: a first model's boxes that show a vessel with no label, or what may be one.
UNLABELLED = Path(__file__).with_name("vessels-unlabelled.csv")
COPIES, PASTED = 20, 45  # of each port, and vessels or groups of them in each copy
PIERS = 20  # in each copy
LOOKALIKES, BUOYS = 8, 3  # sets in each copy, of an islet, a patch of surf and this many buoys
WAYS = {"alongside": 0.65, "stern to": 0.07, "at anchor": 0.16, "under way": 0.12}
RAFT_SHARE, ROW_SHARE = 0.12, 0.65  # of vessels alongside, and of those stern to, that get another beside them
CRANE_SHARE, QUEUE_SHARE = 0.35, 0.6  # of vessels alongside that get cranes, and another in line
SHORT_SHARE = 0.3  # of vessels on open water that are chosen among the short ones
SHORTEST_UNDER_CRANES, LONGEST_STERN_TO = 20, 18  # pixels
FULL_REFLECTANCE = 10_000


class Port(NamedTuple):
    name: str
    pixels: Floats
    vessels: Floats
    unclear: Floats
    place: dict[str, object]  # its CRS and transform, from which the model learns its pixel size

    @property
    def boxes(self) -> Floats:
        return np.vstack([self.vessels, self.unclear])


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


def with_more_piers(
    port: Port, donors: Sequence[Port], harbours: dict[str, Harbour], random: np.random.Generator
) -> Port:
    """New shores keep the model from learning a port's own by heart."""
    pixels, harbour, room = port.pixels.copy(), harbours[port.name], Room(port.boxes + np.array([0, 0, 6, 6, 0]))
    for _ in range(PIERS):
        donor, length, width = donors[random.integers(len(donors))], random.uniform(25, 70), 3 * 11 ** random.random()
        yard = Room(donor.boxes).take(harbours[donor.name].yard, length, width, random)
        if yard is not None and (box := room.take(harbour.pier, length, width, random)) is not None:
            land = turned(donor.pixels, yard, *box[2:]) - harbours[donor.name].level + harbour.level
            paint_pier(pixels, box, land, random)
    return port._replace(pixels=pixels)


def with_more_vessels(
    port: Port, donors: Sequence[Port], harbours: dict[str, Harbour], random: np.random.Generator
) -> Port:
    pixels, harbour, vessels = port.pixels.copy(), Harbour(port.pixels), list(port.vessels)
    fleet = [Original(donor.pixels, harbours[donor.name].level, box) for donor in donors for box in donor.vessels]
    room = Room(port.boxes)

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
            add(short if random.random() < SHORT_SHARE else fleet, harbour.anchorage, has_wake=way == "under way")
        elif (box := add(fleet, harbour.berth)) is not None:
            if box[2] > SHORTEST_UNDER_CRANES and random.random() < CRANE_SHARE:
                paint_cranes(pixels, box, random)
            add_abreast(box, RAFT_SHARE)
            if random.random() < QUEUE_SHARE:
                add(fleet, partial(harbour.astern, box))
    return port._replace(pixels=pixels, vessels=np.array(vessels))


def add_lookalikes(pixels: Floats, harbour: Harbour, room: Room, donor: Floats, random: np.random.Generator) -> None:
    """Add a green islet, surf and buoys, or whatever is new to the water would be taken for a vessel."""
    patches = [around(donor, xy) for xy in random.integers(REACH, np.subtract(donor.shape[:0:-1], REACH), (TRIES, 2))]
    green = [land for land in patches if (land[NIR] > 2 * land[RED]).mean() > 0.7]
    place = random.choice([harbour.stern_to, harbour.anchorage])
    width, length = np.sort(random.uniform(5, (14, 36)))
    if (box := room.take(place, length, width, random)) is not None and green:
        paint_islet(pixels, box, green[0], random)
    if (box := room.take(harbour.offshore, random.uniform(20, 70), random.uniform(6, 16), random)) is not None:
        paint_surf(pixels, box, random)
    for _ in range(BUOYS):
        if (box := room.take(random.choice([harbour.anchorage, harbour.offshore]), 8, 8, random)) is not None:
            paint_buoy(pixels, box, random)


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
            built = with_more_piers(port, ports, harbours, random)
            busier = with_more_vessels(built, ports, harbours, random)
            store(on_another_day(busier, *waters, random), out, f"{port.name}-{copy}")


if __name__ == "__main__":
    prepare(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
