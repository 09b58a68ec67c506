"""The head's branches. Outputs are float32, shaped (batch, anchors, ...)."""

import numpy as np

from fressdet.model.architecture import SIDE_BINS, SLOTS
from fressdet_export.builder import Builder, Value
from fressdet_export.ops.common import Groups, depthwise, from_planes, pointwise, silu, slot_mean, to_planes


def _blocks(g: Builder, feature: Value, weights: tuple[Value, ...], groups: Groups) -> Value:
    """`weights` starts with the taps, the kernel and the bias of each of the two blocks."""
    planes = to_planes(g, feature)
    for taps, kernel, bias in (weights[:3], weights[3:6]):
        planes = silu(g, depthwise(g, pointwise(g, planes, taps), kernel, bias, groups))
    return planes


def class_branch(g: Builder, feature: Value, *weights: Value, groups: Groups) -> Value:
    matrix, bias = weights[6:]
    logits = g("Add", g("MatMul", slot_mean(g, from_planes(g, _blocks(g, feature, weights, groups))), matrix), bias)
    return g("Sigmoid", g("Reshape", logits, g("Concat", [0, -1], g("Shape", bias), axis=0)))


def _slot_logits(g: Builder, feature: Value, weights: tuple[Value, ...], groups: Groups) -> Value:
    return g.wide(from_planes(g, pointwise(g, _blocks(g, feature, weights, groups), *weights[6:])))


def _where_passing(g: Builder, values: Value, scores: Value, threshold: Value) -> Value:
    """Zero at anchors below the threshold, which leaves a kernel free to skip them."""
    passing = g("GreaterOrEqual", g("ReduceMax", scores, [-1]), threshold)
    return g("Where", passing, g("Reshape", values, [0, -1, SLOTS]), 0.0)


def box_branch(g: Builder, feature: Value, scores: Value, threshold: Value, *weights: Value, groups: Groups) -> Value:
    shares = g("Softmax", _slot_logits(g, feature, weights, groups), axis=-1)
    sides = g("ReduceSum", g("Mul", shares, np.arange(SIDE_BINS, dtype=np.float32)), [-1], keepdims=0)
    return _where_passing(g, sides, scores, threshold)


def angle_branch(g: Builder, feature: Value, scores: Value, threshold: Value, *weights: Value, groups: Groups) -> Value:
    return _where_passing(g, _slot_logits(g, feature, weights, groups), scores, threshold)
