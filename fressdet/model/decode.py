"""From the head's outputs to boxes. One code serves NumPy in detection and PyTorch in training.

Anchors are cell centres: P3, P4 then P5, each row by row. Boxes are centre x, centre y, two
sizes and an angle from +x toward +y; the first size lies along the angle and need not be the longer.
"""

import math
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from fressdet.model.architecture import STRIDES

Array = TypeVar("Array", bound=Any)

QUARTER_TURN = math.pi / 2

# The slots that hold left, top, right and bottom. A quarter turn of the input moves each slot on
# by one, and only the order left, bottom, right, top moves with it.
SIDE_SLOTS = {"exact": [0, 3, 2, 1], "release": [0, 1, 2, 3]}


class Prediction(NamedTuple):
    """What every backend returns, each shaped (batch, anchors, ...)."""

    scores: NDArray[np.float32]  # one probability a class
    sides: NDArray[np.float32]  # one distance a slot, in strides
    angles: NDArray[np.float32]  # one logit a slot


@lru_cache(maxsize=16)
def anchor_grid(rows: int, cols: int) -> NDArray[np.float64]:
    """x, y and stride of every anchor of an input, shaped (anchors, 3)."""
    levels = []
    for stride in STRIDES:
        y, x = np.indices((rows // stride, cols // stride)).reshape(2, -1)
        levels.append(np.stack([x + 0.5, y + 0.5, np.ones(len(x))], axis=1) * stride)
    anchors = np.concatenate(levels)
    anchors.flags.writeable = False  # callers share it
    return anchors


def angle_range(decoding: str) -> tuple[float, float]:
    """Where a decoding's range of angles starts, and how long it is."""
    return -math.pi / 4, QUARTER_TURN if decoding == "exact" else math.pi


def decode_boxes(sides: Array, angles: Array, anchors: Array, decoding: str, xp: ModuleType = np) -> Array:
    """Boxes shaped (..., 5). `xp` is the module of the arrays: numpy or torch."""
    angle = _decode_angle(angles, decoding, xp)
    x, y, stride = (anchors[..., column] for column in range(3))
    left, top, right, bottom = (sides[..., slot] * stride for slot in SIDE_SLOTS[decoding])
    along, across = (right - left) / 2, (bottom - top) / 2
    cos, sin = xp.cos(angle), xp.sin(angle)
    centre = (x + along * cos - across * sin, y + along * sin + across * cos)
    boxes: Array = xp.stack([*centre, left + right, top + bottom, angle], -1)
    return boxes


def _decode_angle(logits: Any, decoding: str, xp: ModuleType) -> Any:
    slots = logits.shape[-1]
    step = 2 * math.pi / slots
    residual = xp.tanh(logits / 2) * (step / 2)  # (sigmoid - 1/2) steps
    candidates = xp.stack([residual[..., slot] + slot * step for slot in range(slots)], -1)
    weight = xp.exp(logits - xp.amax(logits, -1)[..., None])  # atan2 needs no normalised softmax
    # Modulo a quarter turn the mean is invariant, and the sides alone do the turning.
    fold = 4 if decoding == "exact" else 1
    mean = xp.arctan2((weight * xp.sin(fold * candidates)).sum(-1), (weight * xp.cos(fold * candidates)).sum(-1))
    if decoding == "exact":
        return mean / fold
    start, length = angle_range(decoding)
    return (mean - start) % length + start
