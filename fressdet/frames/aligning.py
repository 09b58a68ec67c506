"""Corrects a flight's cameras from its pictures: half turns first, and then the metres and degrees."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from fressdet.frames.adjusting import Adjustment, Pair
from fressdet.frames.camera import Camera
from fressdet.frames.pictures import View, from_above
from fressdet.frames.placing import Frame
from fressdet.frames.ties import match_views
from fressdet.geometry.boxes import Floats

_VIEW_SIDE = 200  # cells across a typical footprint
_CACHED_VIEWS = 512
_LEAST_SHARED = 0.12  # of the smaller footprint
_MOST_CANDIDATES = 40
_SECTORS, _MORE_SECTORS, _MOST_BRIDGES = 4, 8, 6
_MOST_ROUNDS, _SETTLED_CELLS = 3, 1.5
_COMPLETE = 0.85  # of a pair's patches; once so many are found, it is not matched again
_RESCUE_TURNS = (0, 7, -7, 15, -15, 180)  # degrees, tried on a frame that has matched no other


class Aligned(NamedTuple):
    cameras: list[Camera]
    clusters: list[int]  # frames with the same number are tied to each other, directly or through others
    half_turned: list[int]
    unmatched: list[int]  # they overlap other frames, and were tied to none


class _Tied(NamedTuple):
    slopes: Floats
    is_sure: bool
    shift: float  # metres between the two views of the same ground


class _Matcher:
    """Ties pairs of frames, as any cameras would show them."""

    def __init__(self, details: Sequence[NDArray[np.int8]], cameras: Sequence[Camera]) -> None:
        self._details = details
        self.cell = math.sqrt(np.median([camera.footprint.area for camera in cameras])) / _VIEW_SIDE
        self._view = lru_cache(_CACHED_VIEWS)(self._new_view)
        self.tie = lru_cache(None)(self._tie)
        self.complete = set[Pair]()

    def _new_view(self, frame: int, camera: Camera, cell: float) -> View:
        return from_above(self._details[frame], camera, cell)

    def _tie(self, pair: Pair, first: Camera, second: Camera, is_near: bool = False) -> _Tied | None:
        if not _share_enough(first.footprint, second.footprint):
            return None
        larger = max(first.footprint.area, second.footprint.area)
        cell = self.cell * 2.0 ** round(math.log2(math.sqrt(larger) / _VIEW_SIDE / self.cell))
        # A wrong height shifts the views by a share of the way between the cameras.
        reach = 4 + 0.1 * math.sqrt(larger) + 0.3 * math.dist(first.position[:2], second.position[:2])
        reach = cell if is_near else reach
        views = self._view(pair[0], first, cell), self._view(pair[1], second, cell)
        match = match_views(*views, min(round(reach / cell), _VIEW_SIDE // 2))
        if match is None:
            return None
        if len(match.first) >= _COMPLETE * match.tried:
            self.complete.add(pair)
        own, other = (points * (cell, -cell) for points in (match.first, match.second))
        slopes = np.stack([first.slopes_to(own), second.slopes_to(other)], 1)
        return _Tied(slopes, match.is_sure, float(np.linalg.norm((own - other).mean(0))))


def align(frames: Sequence[Frame], details: Sequence[NDArray[np.int8]]) -> Aligned:
    """Return better cameras. `details` are the frames' textures, as `pictures.detail_of` makes them."""
    tagged = [frame.camera for frame in frames]
    matcher = _Matcher(details, tagged)
    cameras = _with_half_turns(tagged, matcher)
    ties = _ties(_overlapping(cameras), cameras, matcher)
    cameras = _rescued(cameras, ties, matcher)

    adjustment = Adjustment([replace(frame, camera=camera) for frame, camera in zip(frames, cameras, strict=True)])
    overlapping, agreeing = _adjust_in_rounds(adjustment, ties, matcher)

    tied = {frame for pair in agreeing for frame in pair}
    is_turned = [np.trace(new.rotation @ old.rotation.T) < 0 for new, old in zip(cameras, tagged, strict=True)]
    unmatched = sorted({frame for pair in overlapping for frame in pair} - tied)
    return Aligned(
        adjustment.cameras(), _clusters(len(frames), agreeing), np.flatnonzero(is_turned).tolist(), unmatched
    )


def _adjust_in_rounds(
    adjustment: Adjustment, ties: dict[Pair, Floats], matcher: _Matcher
) -> tuple[list[Pair], set[Pair]]:
    """Solve for the cameras and match again, in turn. Returns the pairs that overlap, and those whose ties agree."""
    agreeing = adjustment.solve(ties)
    corrected = adjustment.cameras()
    has_moved = np.ones(len(corrected), bool)
    for round_number in range(_MOST_ROUNDS):  # a slanted frame's far part matches only once its camera is nearly right
        clusters = _clusters(len(corrected), agreeing)
        pairs = _overlapping(corrected, _MORE_SECTORS if round_number else _SECTORS) + _bridges(corrected, clusters)
        ties = {pair: ties[pair] for pair in sorted(agreeing)}
        due = [pair for pair in sorted({*pairs, *ties} - (agreeing & matcher.complete)) if has_moved[list(pair)].any()]
        for pair in due:
            found = _matched_again(pair, corrected, clusters, matcher)
            if found and len(found.slopes) >= len(ties.get(pair, ())):
                ties[pair] = found.slopes
        agreeing = adjustment.solve(ties)
        before, corrected = corrected, adjustment.cameras()
        has_moved = _moves(before, corrected) > _SETTLED_CELLS * matcher.cell
        if not has_moved.any():
            break
    if len(agreeing) < len(ties):  # what only a false match had moved goes back to its tags
        agreeing = adjustment.solve({pair: ties[pair] for pair in sorted(agreeing)})
    return pairs, agreeing


def _ties(pairs: Iterable[Pair], cameras: Sequence[Camera], matcher: _Matcher) -> dict[Pair, Floats]:
    found = {pair: matcher.tie(pair, cameras[pair[0]], cameras[pair[1]]) for pair in pairs}
    return {pair: tied.slopes for pair, tied in found.items() if tied}


def _matched_again(pair: Pair, cameras: Sequence[Camera], clusters: Sequence[int], matcher: _Matcher) -> _Tied | None:
    """Look where the corrected cameras say, and farther only if nothing ties the two frames yet."""
    first, second = pair
    near = matcher.tie(pair, cameras[first], cameras[second], True)
    if clusters[first] == clusters[second] or (near and near.is_sure):
        return near
    return matcher.tie(pair, cameras[first], cameras[second]) or near


def _moves(before: Sequence[Camera], after: Sequence[Camera]) -> Floats:
    """Return the most metres by which each footprint's outline has moved."""
    return np.asarray(shapely.hausdorff_distance(*([each.footprint for each in side] for side in (before, after))))


def _with_half_turns(cameras: Sequence[Camera], matcher: _Matcher) -> list[Camera]:
    """Turn the frames that match their neighbours better the other way round.

    Two frames that are both turned still match, but the ground then moves the wrong way between them.
    """
    ways = [(camera, camera.turned(180)) for camera in cameras]
    votes = Counter[tuple[int, int]]()
    for pair in sorted({*pairwise(range(len(cameras))), *_overlapping(cameras)}):
        first, second = pair
        apart = math.dist(cameras[first].position[:2], cameras[second].position[:2])
        found = {}
        for turns in ((0, 0), (1, 1), (0, 1), (1, 0)):
            if tied := matcher.tie(pair, ways[first][turns[0]], ways[second][turns[1]]):
                found[turns] = tied
            is_settled = tied and tied.is_sure and tied.shift < max(apart, 5)
            if is_settled or (votes[first, 0] and votes[second, 0] and not votes[first, 1] + votes[second, 1]):
                break
        if found:
            most = max(len(tied.slopes) for tied in found.values())
            best = min((turns for turns in found if len(found[turns].slopes) > most / 2), key=lambda t: found[t].shift)
            for frame, turn in zip(pair, best, strict=True):
                votes[frame, turn] += len(found[best].slopes) if found[best].is_sure else 0
    return [way[votes[frame, 1] > votes[frame, 0]] for frame, way in enumerate(ways)]


def _rescued(cameras: list[Camera], ties: dict[Pair, Floats], matcher: _Matcher) -> list[Camera]:
    """Try other headings for each frame that has no tie, against two that have. What matches joins `ties`."""
    cameras, tied = list(cameras), {frame for pair in ties for frame in pair}
    neighbours: dict[int, list[int]] = {}
    for pair in _overlapping(cameras):
        for own, other in (pair, pair[::-1]):
            if own not in tied and other in tied:
                neighbours.setdefault(own, []).append(other)
    for own, others in neighbours.items():
        others.sort(key=lambda other: -(cameras[own].footprint & cameras[other].footprint).area)
        for turned in map(cameras[own].turned, _RESCUE_TURNS):
            found = {(own, other): matcher.tie((own, other), turned, cameras[other]) for other in others[:2]}
            if sure := {pair: match.slopes for pair, match in found.items() if match and match.is_sure}:
                cameras[own] = turned
                ties |= sure
                break
    return cameras


def _overlapping(cameras: Sequence[Camera], sector_count: int = _SECTORS) -> list[Pair]:
    """Pair each frame with the one that shares most of its ground on each side, so that the pairs grow as they do."""
    footprints = np.array([camera.footprint for camera in cameras])
    centres = shapely.get_coordinates(shapely.centroid(footprints))
    tree, pairs = shapely.STRtree(footprints), set[Pair]()
    for own, footprint in enumerate(footprints):
        others = tree.query(footprint)
        others = others[others != own]
        steps = centres[others] - centres[own]
        order = np.argsort(np.linalg.norm(steps, axis=1), kind="stable")[:_MOST_CANDIDATES]
        sides = steps[order] @ cameras[own].rotation[:2, 0], steps[order] @ (cameras[own].rotation[1::-1, 0] * (-1, 1))
        sectors = np.round(np.arctan2(*sides) / (2 * np.pi) * sector_count) % sector_count
        for other in others[order][np.unique(sectors, return_index=True)[1]].tolist():
            if _share_enough(footprint, footprints[other]):
                pairs.add((min(own, other), max(own, other)))
    return sorted(pairs)


def _bridges(cameras: Sequence[Camera], clusters: Sequence[int]) -> list[Pair]:
    """Pair each frame outside the largest cluster with the nearest few frames of other clusters that it overlaps."""
    footprints, numbers = np.array([camera.footprint for camera in cameras]), np.array(clusters)
    tree, pairs = shapely.STRtree(footprints), []
    for own in np.flatnonzero(numbers != np.bincount(numbers).argmax()).tolist():
        others = tree.query(footprints[own])
        others = others[numbers[others] != numbers[own]]
        nearest = others[np.argsort(shapely.distance(shapely.centroid(footprints[others]), footprints[own].centroid))]
        for other in nearest[:_MOST_BRIDGES].tolist():
            if _share_enough(footprints[own], footprints[other]):
                pairs.append((min(own, other), max(own, other)))
    return pairs


def _share_enough(first: shapely.Geometry, second: shapely.Geometry) -> bool:
    return bool((first & second).area > _LEAST_SHARED * min(first.area, second.area))


def _clusters(count: int, pairs: Iterable[Pair]) -> list[int]:
    parents = list(range(count))

    def root(frame: int) -> int:
        while parents[frame] != frame:
            parents[frame] = parents[parents[frame]]
            frame = parents[frame]
        return frame

    for first, second in pairs:
        parents[root(second)] = root(first)
    return list(map(root, range(count)))
