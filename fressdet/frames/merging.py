"""Makes one box of all the frames' boxes of an object."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from fressdet.detections import Detections
from fressdet.frames.camera import Camera
from fressdet.geometry.boxes import Floats, canonical
from fressdet.model.spec import ModelSpec
from fressdet.native import survivors
from fressdet.pipeline.candidates import Sieve

FAINTEST = 0.5  # of the confidence; frames give boxes down to this score, so that an object's scores can be averaged

_EDGE = 2  # pixels; a box this near the frame's edge may be a piece
_TIED_SLACK, _UNTIED_SLACK = 0.01, 0.08  # how far apart two views may lie, as a share of their distance from the camera
_UNTIED_METRES = 2.0
_SIZE_RATIO = 1.7  # of lengths, up to which boxes of two classes may be one object
_HEIGHT_DOUBT = 2.0  # metres by which an object may stand above the assumed ground
_AS_GOOD = 1.3  # times the distance of the nearest view


class Sightings(NamedTuple):
    """Boxes of single frames, on the ground."""

    frame: NDArray[np.intp]
    boxes: Floats  # in metres, with y to the south as in a picture
    scores: Floats
    class_ids: NDArray[np.int64]
    is_cut: NDArray[np.bool_]
    distance: Floats  # from the camera
    lean: Floats  # toward the camera, for each metre that the object stands above the ground

    def select(self, rows: Any) -> "Sightings":
        return Sightings(*(column[rows] for column in self))


class Objects(NamedTuple):
    found: Detections  # in the metres of `Sightings`, with the columns `frame` and `views`
    doubtful: int  # left out, since only some of the frames over them showed them


def sight(frame: int, found: Detections, camera: Camera) -> Sightings:
    """Cast a frame's boxes on the ground. Each lies level, at the height of the ground under its centre."""
    centres = camera.to_ground(found.boxes[:, :2])
    rays = camera.rays(found.corners)
    drop = camera.position[2] - centres[:, 2:]
    corners = (rays[..., :2] / np.maximum(-rays[..., 2:], 0.05) * drop[..., None]) * (1, -1)
    along, across = (
        (corners[:, b] - corners[:, a] + corners[:, c] - corners[:, d]) / 2
        for a, b, c, d in ((0, 1, 2, 3), (1, 2, 3, 0))
    )
    is_turned = (np.linalg.norm(across, axis=1) > np.linalg.norm(along, axis=1))[:, None]
    along, across = np.where(is_turned, across, along), np.where(is_turned, along, across)
    length = np.maximum(np.linalg.norm(along, axis=1), 1e-6)
    width = np.abs(along[:, 0] * across[:, 1] - along[:, 1] * across[:, 0]) / length
    boxes = np.column_stack([centres[:, :2] * (1, -1), length, width, np.arctan2(along[:, 1], along[:, 0])])
    size = np.array([camera.lens.cols, camera.lens.rows])
    is_cut = ((found.corners < _EDGE) | (found.corners > size - _EDGE)).any((1, 2))
    to_camera = camera.position - centres
    lean = to_camera[:, :2] * (1, -1) / np.maximum(drop, 1)
    distance = np.linalg.norm(to_camera, axis=1)
    seen = Sightings(np.full(len(found), frame), boxes, found.scores, found.class_ids, is_cut, distance, lean)
    return seen.select(shapely.intersects_xy(camera.footprint, centres[:, :2]))


def merge(seen: Sequence[Sightings], cameras: Sequence[Camera], clusters: Sequence[int], sieve: Sieve) -> Objects:
    """Return each object once. `clusters` says which frames are tied to each other."""
    everything = Sightings(*map(np.concatenate, zip(*seen, strict=True)))
    if not len(everything.frame):
        return Objects(Detections().with_columns(frame=0, views=0), 0)
    identities = _identities(everything, np.array(clusters))
    found = _fused(everything, identities)
    is_cut, chances, least = found.columns["is_cut"], _chances(found, cameras), sieve.confidences[found.class_ids]
    scores = _mean_scores(everything, identities, found, chances, least * FAINTEST / 2)
    is_likely = (scores >= least) & ~(is_cut & (found.columns["views"] <= chances))
    doubtful = int((~is_likely & ~is_cut & (found.scores >= least)).sum())
    is_tied = np.bincount(clusters)[clusters][found.columns["frame"]] > 1  # only then is the size well known
    likely = replace(found, scores=scores)[is_likely & (~is_tied | is_cut | _is_plausible(found, sieve.spec))]
    likely = likely[np.lexsort((-likely.scores, -likely.columns["views"]))]
    near_zero = likely.boxes - np.array([*found.boxes[0, :2], 0, 0, 0])
    kept = likely[survivors(near_zero, sieve.groups[likely.class_ids], sieve.iou)]
    return Objects(kept, doubtful)


def _mean_scores(
    seen: Sightings, identities: NDArray[np.intp], found: Detections, chances: NDArray[np.intp], unseen: Floats
) -> Floats:
    """Average each object's score over the frames that had a good look, with `unseen` for those that gave no box.

    The best of many looks is often a lucky one, and would make the count grow with the frames' overlap.
    """
    is_good = seen.distance < _AS_GOOD * found.columns["distance"][identities]
    misses = np.maximum(chances - np.bincount(identities, is_good), 0)
    counts = is_good & (seen.is_cut == found.columns["is_cut"][identities])  # a piece's score says little of the whole
    views, totals = np.bincount(identities, counts), np.bincount(identities, seen.scores * counts)
    return np.asarray((totals + misses * unseen) / (views + misses))


def _is_plausible(found: Detections, spec: ModelSpec) -> NDArray[np.bool_]:
    least, most = np.array(spec.length_limits)[found.class_ids].T
    return np.asarray((found.boxes[:, 2] >= least) & (found.boxes[:, 2] <= most))


def _identities(seen: Sightings, clusters: NDArray[np.intp]) -> NDArray[np.intp]:
    """Number the objects. Each frame's boxes are matched one to one with the objects of the frames before it."""
    sizes = Counter(clusters.tolist())
    # Whole boxes go before pieces, and well-tied frames before the others.
    frames = sorted(range(len(clusters)), key=lambda frame: (-sizes[clusters[frame]], clusters[frame]))
    bounds = np.searchsorted(seen.frame, np.arange(len(clusters) + 1))
    identities, count = np.full(len(seen.frame), -1), 0
    known = seen.select(np.arange(len(seen.frame)))  # each object's first box, at its views' mean
    views = np.zeros(len(seen.frame))
    for takes_pieces in (False, True):
        for frame in frames:
            own = np.arange(bounds[frame], bounds[frame + 1])
            rows = own[seen.is_cut[own] == takes_pieces]
            if not len(rows):
                continue
            taken = set(identities[own].tolist())
            for row, other in _closest_pairs(seen.select(rows), known.select(slice(count)), clusters):
                if identities[rows[row]] < 0 and other not in taken:
                    identities[rows[row]] = other
                    taken.add(other)
            new = rows[identities[rows] < 0]
            identities[new], count = count + np.arange(len(new)), count + len(new)
            for target, column in zip(known, seen, strict=True):
                target[identities[new]] = column[new]
            if not takes_pieces:
                matched = identities[rows]
                views[matched] += 1
                for target, column in ((known.boxes[:, :4], seen.boxes[:, :4]), (known.lean, seen.lean)):
                    target[matched] += (column[rows] - target[matched]) / views[matched, None]
    return identities


def _closest_pairs(new: Sightings, known: Sightings, clusters: NDArray[np.intp]) -> list[tuple[int, int]]:
    """List the new boxes and the known objects that may be the same, likeliest first."""
    reach = new.boxes[:, 2] + _UNTIED_SLACK * new.distance + _UNTIED_METRES
    low, high = new.boxes[:, :2].min(0) - reach.max(), new.boxes[:, :2].max(0) + reach.max()
    near = np.flatnonzero(((known.boxes[:, :2] > low) & (known.boxes[:, :2] < high)).all(1))
    tree = shapely.STRtree(shapely.points(known.boxes[near, :2]))
    rows, others = tree.query(shapely.points(new.boxes[:, :2]), "dwithin", reach)
    mine, yours = new.select(rows), known.select(near[others])

    is_tied = clusters[mine.frame] == clusters[yours.frame]
    slack = np.where(is_tied, _TIED_SLACK * mine.distance, _UNTIED_SLACK * mine.distance + _UNTIED_METRES)
    slack += np.linalg.norm(mine.lean - yours.lean, axis=1) * yours.boxes[:, 3] / 2  # it is about as tall as wide
    (dx, dy), angle = (mine.boxes[:, :2] - yours.boxes[:, :2]).T, yours.boxes[:, 4]
    offsets = np.column_stack([dx * np.cos(angle) + dy * np.sin(angle), dy * np.cos(angle) - dx * np.sin(angle)])
    apart = np.linalg.norm(offsets / (yours.boxes[:, 2:4] / 2 + slack[:, None]), axis=1)
    unlike = np.where(mine.is_cut | yours.is_cut, 0, np.abs(np.log(mine.boxes[:, 2] / yours.boxes[:, 2])))
    is_other_class = mine.class_ids != yours.class_ids
    possible = np.flatnonzero((apart < 1) & (unlike < np.log(_SIZE_RATIO) * np.where(is_other_class, 1, 2)))
    order = possible[np.argsort((apart + unlike / 2 + is_other_class / 4)[possible], kind="stable")]
    return list(zip(rows[order].tolist(), near[others[order]].tolist(), strict=True))


def _fused(seen: Sightings, identities: NDArray[np.intp]) -> Detections:
    """Give each object the class that most views agree on, the shape from its best view, and a place from them all."""
    count = identities.max() + 1
    weights = seen.scores / (seen.distance / seen.distance.min()) ** 4 * np.where(seen.is_cut, 1e-3, 1) + 1e-12
    votes = np.zeros((count, seen.class_ids.max() + 1))
    np.add.at(votes, (identities, seen.class_ids), weights)
    agrees = seen.class_ids == votes.argmax(1)[identities]
    order = np.lexsort((-weights, ~agrees, identities))
    best = order[np.unique(identities[order], return_index=True)[1]]

    weights /= weights[best][identities]

    def total(values: Floats) -> Floats:
        return np.bincount(identities, weights * values, count).astype(np.float64)

    def mean(pairs: Floats) -> Floats:
        return np.column_stack([total(column) for column in pairs.T]) / total(np.ones(len(weights)))[:, None]

    # The rays from several sides cross at the object's true height, which takes the lean out of its place.
    centres, leans = mean(seen.boxes[:, :2]), mean(seen.lean)
    offsets, turns = seen.boxes[:, :2] - centres[identities], seen.lean - leans[identities]
    caution = (_TIED_SLACK * seen.distance[best] / _HEIGHT_DOUBT) ** 2  # rays that are nearly alike tell no height
    heights = -total((offsets * turns).sum(1)) / (total((turns**2).sum(1)) + caution)
    boxes = np.column_stack([centres + leans * heights[:, None], seen.boxes[best, 2:]])
    found = Detections(canonical(boxes), seen.scores[best], seen.class_ids[best])
    return found.with_columns(
        frame=seen.frame[best], views=np.bincount(identities), is_cut=seen.is_cut[best], distance=seen.distance[best]
    )


def _chances(found: Detections, cameras: Sequence[Camera]) -> NDArray[np.intp]:
    """Count the frames that had all of each object in view, from no farther than its best frame or little more."""
    places, chances = found.boxes[:, :2] * (1, -1), np.zeros(len(found), np.intp)
    tree = shapely.STRtree(shapely.points(places))
    for camera in cameras:
        rows = tree.query(camera.footprint, "contains")
        is_whole = shapely.distance(camera.footprint.boundary, tree.geometries[rows]) > found.boxes[rows, 2] / 2
        distance = np.hypot(np.linalg.norm(places[rows] - camera.position[:2], axis=1), camera.height)
        chances[rows] += is_whole & (distance < _AS_GOOD * found.columns["distance"][rows])
    return chances
