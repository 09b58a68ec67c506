"""The head's branches. Outputs are float32, shaped (batch, anchors, ...).

A branch's `weights` are the taps, the kernel and the bias of each of its two blocks, and then its readout and bias.
"""

from collections.abc import Sequence

import numpy as np

from fressdet.model.architecture import SIDE_BINS, SLOTS
from fressdet_export.builder import Builder, Value
from fressdet_export.ops.common import Groups, depthwise, pointwise, silu, to_planes


def _blocks(g: Builder, feature: Value, weights: Sequence[Value], groups: Groups) -> Value:
    planes = to_planes(g, feature)
    for taps, kernel, bias in (weights[:3], weights[3:6]):
        planes = silu(g, depthwise(g, pointwise(g, planes, taps), kernel, bias, groups))
    return planes


def class_logits(g: Builder, feature: Value, *weights: Value, groups: Groups) -> Value:
    """Return (batch, class, anchors). The mean over the slots is folded into the readout."""
    matrix, bias = weights[6:]
    kernel = g("Unsqueeze", g("Transpose", g("Tile", g("Div", matrix, float(SLOTS)), [SLOTS, 1])), [2, 3])
    logits = g("Conv", _blocks(g, feature, weights, groups), g.narrow(kernel), g.narrow(bias), kernel_shape=[1, 1])
    return g("Reshape", logits, [0, 0, -1])


def slot_logits(g: Builder, feature: Value, *weights: Value, groups: Groups) -> Value:
    """Return the box branch's (batch, slot and bin, anchors), or the angle branch's (batch, slot, anchors)."""
    return g("Reshape", pointwise(g, _blocks(g, feature, weights, groups), *weights[6:]), [0, 0, -1])


def _by_anchor(g: Builder, logits: Value) -> Value:
    return g.wide(g("Transpose", logits, perm=[0, 2, 1]))


def _sides(g: Builder, logits: Value) -> Value:
    shares = g("Softmax", g("Reshape", logits, [0, 0, SLOTS, SIDE_BINS]), axis=-1)
    return g("ReduceSum", g("Mul", shares, np.arange(SIDE_BINS, dtype=np.float32)), [-1], keepdims=0)


def outputs(g: Builder, logits: Value, classes: int) -> list[Value]:
    """Return the scores, sides and angles, from the logits of the class, box and angle branches one after another."""
    widths = [classes, SLOTS * SIDE_BINS, SLOTS]
    scores, bins, angles = g.node("Split", (_by_anchor(g, logits), widths), 3, axis=2)
    return [g("Sigmoid", scores), _sides(g, bins), angles]


def _where_passing(g: Builder, values: Value, scores: Value, threshold: Value) -> Value:
    """Zero at anchors below the threshold, which leaves a kernel free to skip them."""
    return g("Where", g("GreaterOrEqual", g("ReduceMax", scores, [-1]), threshold), values, 0.0)


def class_branch(g: Builder, feature: Value, *weights: Value, groups: Groups) -> Value:
    return g("Sigmoid", _by_anchor(g, class_logits(g, feature, *weights, groups=groups)))


def box_branch(g: Builder, feature: Value, scores: Value, threshold: Value, *weights: Value, groups: Groups) -> Value:
    sides = _sides(g, _by_anchor(g, slot_logits(g, feature, *weights, groups=groups)))
    return _where_passing(g, sides, scores, threshold)


def angle_branch(g: Builder, feature: Value, scores: Value, threshold: Value, *weights: Value, groups: Groups) -> Value:
    return _where_passing(g, _by_anchor(g, slot_logits(g, feature, *weights, groups=groups)), scores, threshold)
