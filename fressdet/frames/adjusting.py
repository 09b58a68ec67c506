"""Corrects all the cameras together, so that tied pixels fall on the same ground and the tags are moved least.

Each frame has six unknowns: a shift, and a small turn about each of the map's axes. Frames of one lens share three
more: an error in all their heights, and the two terms of `Camera.spread`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.frames.camera import Camera, rays_of, rotation_by, spread_gain, spread_out
from fressdet.frames.placing import Frame
from fressdet.geometry.boxes import Floats

Pair = tuple[int, int]
Ties = Mapping[Pair, Floats]  # shaped (n, 2, 2): each point's slopes in the first frame and in the second

_OWN, _SHARED = 6, 3
_TIE_DOUBT = 0.004  # radians; it allows for ground that is not quite as assumed
_LEAST_DOUBT = 0.3  # of that, where the ties agree better
_MOST_STEPS, _SETTLED = 10, 0.1  # a step that is this share of the doubts, or less, is the last
_FEW_FRAMES = 8
_NUDGE = 1e-5
_MOST_ITERATIONS, _TOLERANCE = 400, 1e-3


class Adjustment:
    """Holds the corrections to the frames' cameras, which each call of `solve` improves."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        self._cameras = cameras = [frame.camera for frame in frames]
        groups = {lens: index for index, lens in enumerate(dict.fromkeys(camera.lens for camera in cameras))}
        group_of = len(frames) + np.array([groups[camera.lens] for camera in cameras])
        height = float(np.median([camera.height for camera in cameras]))
        # Each frame pulls a little toward a longer lens from higher up, so the lens must hold harder against many.
        firmness = math.sqrt(max(len(frames) / _FEW_FRAMES, 1))
        spreads = (0.005 if lens.is_calibrated else 0.03 for lens in groups)
        shared = [(0.3 * height, spread / firmness, spread, 1, 1, 1) for spread in spreads]
        self._doubts = np.array([*map(_doubts_of, frames), *shared])
        self._unknowns = np.zeros_like(self._doubts)
        own = np.arange(len(frames))[:, None] * _OWN + np.arange(_OWN)
        self._columns = np.hstack([own, group_of[:, None] * _OWN + np.arange(_SHARED)])
        self._positions = np.array([camera.position for camera in cameras])
        self._rotations = np.array([camera.rotation for camera in cameras])

    def cameras(self) -> list[Camera]:
        positions, rotations, spreads = self._poses(self._unknowns.ravel()[self._columns])
        return [
            replace(camera, position=position, rotation=rotation, spread=tuple(spread))
            for camera, position, rotation, spread in zip(self._cameras, positions, rotations, spreads, strict=True)
        ]

    def solve(self, ties: Ties) -> set[Pair]:
        """Fit the corrections to these ties. Returns the pairs that then agree; the others were false matches."""
        if not ties:
            self._unknowns[:] = 0
            return set()
        pairs, counts = np.array(list(ties)), [len(points) for points in ties.values()]
        frames, slopes = np.repeat(pairs, counts, 0), np.concatenate(list(ties.values()))
        starts = np.cumsum([0, *counts[:-1]])
        columns = self._columns[pairs].reshape(len(pairs), -1)
        for _ in range(_MOST_STEPS):
            misses, slopes_of_misses = self._linearised(frames, slopes)
            sizes = np.linalg.norm(misses, axis=1)
            # The ties count for more, and a stray point for less, as the others fall into place.
            typical = 1.5 * float(np.median(sizes))
            doubt = min(max(typical, _LEAST_DOUBT), 1)
            weights = 1 / (doubt * np.sqrt(1 + (sizes / max(typical, 1.5 * doubt)) ** 2))
            system = np.concatenate([slopes_of_misses, misses[..., None]], 2) * weights[:, None, None]
            rows = (part.reshape(-1, system.shape[2]) for part in np.split(system, starts[1:]))
            products = np.array([part.T @ part for part in rows])
            wanted = -_gathered(products[:, :-1, -1], columns, self._doubts) - self._unknowns / self._doubts**2
            step = _Equations(products[:, :-1, :-1], columns, self._doubts**-2).solve(wanted)
            # Height and focal length can stand in for each other, along a curve that a long step would leave.
            shared = np.abs(step / self._doubts)[len(self._cameras) :].max()
            self._unknowns += step / max(shared, 1)
            if np.abs(step / self._doubts).max() < _SETTLED:
                break
        agreeing = np.add.reduceat(sizes < 4, starts, dtype=np.intp) * 2 > counts
        return {pair for pair, agrees in zip(ties, agreeing, strict=True) if agrees}

    def _poses(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        positions = self._positions + values[:, :3] + values[:, 6:7] * (0, 0, 1)
        return positions, rotation_by(values[:, 3:6]) @ self._rotations, values[:, 7:]

    def _linearised(self, frames: NDArray[np.intp], slopes: Floats) -> tuple[Floats, Floats]:
        """Return each tie's miss in units of its doubt, and how that changes with the unknowns of its two frames."""
        values = self._unknowns.ravel()[self._columns]

        def rays(values: Floats) -> tuple[Floats, Floats]:
            positions, rotations, spreads = self._poses(values)
            return positions[frames], rays_of(spread_out(slopes, spreads[frames]), rotations[frames])

        levels = self._cameras[0].terrain.hit(*rays(values))[..., 2:]

        def cast(values: Floats) -> Floats:
            """Return the point on the level where the ray met the terrain, and the metres for each unit of slope."""
            origins, directions = rays(values)
            depth = np.maximum(origins[..., 2:] - levels, 0.5) / np.maximum(-directions[..., 2:], 0.05)
            scale = depth * spread_gain(slopes, values[:, 7:][frames])
            return np.concatenate([origins[..., :2] + directions[..., :2] * depth, scale], -1)

        def miss(first: Floats, second: Floats) -> Floats:
            # As the frames see it. Any other measure would shrink if the cameras sank, or rose behind a longer lens.
            return np.asarray((first[:, :2] - second[:, :2]) / ((first[:, 2:] + second[:, 2:]) * _TIE_DOUBT / 2))

        now = cast(values)
        misses = miss(now[:, 0], now[:, 1])
        changes = np.empty((len(frames), 2, 2, _OWN + _SHARED))
        for column, nudge in enumerate(np.eye(_OWN + _SHARED) * _NUDGE):
            moved = cast(values + nudge)
            changes[:, :, 0, column] = miss(moved[:, 0], now[:, 1]) - misses
            changes[:, :, 1, column] = miss(now[:, 0], moved[:, 1]) - misses
        return misses, changes.reshape(len(frames), 2, -1) / _NUDGE


class _Equations(NamedTuple):
    """Normal equations, as a small matrix for each pair of frames. Their cost then grows with the pairs."""

    blocks: Floats
    columns: NDArray[np.intp]
    diagonal: Floats  # shaped as the unknowns are

    def times(self, vector: Floats) -> Floats:
        products = (self.blocks @ vector.ravel()[self.columns][..., None])[..., 0]
        return _gathered(products, self.columns, vector) + self.diagonal * vector

    def solve(self, wanted: Floats) -> Floats:
        """By conjugate gradients, with each frame's own block as the preconditioner."""
        inverses = np.linalg.inv(self._own_blocks())
        solution, rest = np.zeros_like(wanted), wanted.copy()
        direction = guess = (inverses @ rest[..., None])[..., 0]
        size = first_size = float(np.vdot(rest, guess))
        for _ in range(_MOST_ITERATIONS):
            if size <= _TOLERANCE**2 * first_size:
                break
            effect = self.times(direction)
            step = size / np.vdot(direction, effect)
            solution, rest = solution + step * direction, rest - step * effect
            guess = (inverses @ rest[..., None])[..., 0]
            size, last_size = float(np.vdot(rest, guess)), size
            direction = guess + size / last_size * direction
        return solution

    def _own_blocks(self) -> Floats:
        own = self.diagonal[..., None] * np.eye(_OWN)
        for start in (0, _OWN + _SHARED):
            for first, count in ((start, _OWN), (start + _OWN, _SHARED)):
                part = slice(first, first + count)
                np.add.at(own[:, :count, :count], self.columns[:, first] // _OWN, self.blocks[:, part, part])
        return own


def _gathered(values: Floats, columns: NDArray[np.intp], like: Floats) -> Floats:
    return np.bincount(columns.ravel(), values.ravel(), like.size).astype(np.float64).reshape(like.shape)


def _doubts_of(frame: Frame) -> tuple[float, ...]:
    """Return how far off each of a frame's tags usually is, in metres and radians."""
    place = 0.1 if frame.is_surveyed else 1.5
    tilt, heading = np.radians((6, 10) if frame.is_rough else (2, 4))
    return place, place, 1.0, tilt, tilt, heading
