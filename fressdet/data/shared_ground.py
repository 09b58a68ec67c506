"""Finds validation imagery that training also sees."""

from collections.abc import Sequence

import numpy as np
import shapely

from fressdet.data.notes import Notes
from fressdet.data.sample import Sample
from fressdet.errors import InputError

_LEAST_SHARE = 0.01  # of an image's labelled ground; neighbouring tiles often share a sliver


def note_shared_ground(train: Sequence[Sample], other: Sequence[Sample], name: str, notes: Notes) -> None:
    """Count the images of another split that are training's own files, or that lie on the same ground."""
    by_file = {sample.files[0].resolve(): sample for sample in train}
    tree = shapely.STRtree([_footprint(sample) for sample in train])
    for sample in other:
        twin, footprint = by_file.get(sample.files[0].resolve()), _footprint(sample)
        neighbours = [index for index in tree.query(footprint) if train[index] is not twin]
        if twin and _overlap(sample.ground, twin.ground):
            remedy = "hold out ground with 'val: 0.2', and if only part of it was labelled, give that part as area"
        elif any(_overlap(footprint, near) for near in tree.geometries[neighbours]):
            remedy = "give each split its own ground, as in 'area: {train: west.gpkg, val: east.gpkg}'"
        else:
            continue
        kind = f"{name} images that share ground with train, so that their figures flatter the model"
        notes.add(kind, sample.files[0], remedy)


def _overlap(first: shapely.Geometry, second: shapely.Geometry) -> bool:
    return bool(first.intersection(second).area > _LEAST_SHARE * min(first.area, second.area))


def _footprint(sample: Sample) -> shapely.Geometry | None:
    """The labelled ground in longitude and latitude, or None if that is unknown."""
    place = sample.truth.georeference
    if place is None:
        return None

    def to_lonlat(pixels: np.ndarray) -> np.ndarray:
        points = place.to_lonlat(pixels)
        if np.ptp(points[:, 0]) > 180:  # across the antimeridian
            points[:, 0] %= 360
        return points

    try:
        return shapely.make_valid(shapely.transform(sample.ground, to_lonlat))
    except InputError:
        return None
