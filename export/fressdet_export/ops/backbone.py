"""The lift, the stages, and every change of scale."""

import numpy as np
from onnx import TensorProto

from fressdet.model.architecture import POOL_SIZE, SLOTS, WARP_EPSILON
from fressdet_export.builder import Builder, Value
from fressdet_export.ops.common import Groups, depthwise, from_planes, layer_norm, mix, pointwise, silu, to_planes

# For each cell of a 2x2 kernel and then each slot, which (slot, tap) product lands there.
_TURNED_TAPS = np.stack(
    [np.rot90(np.arange(4).reshape(2, 2), slot).ravel() + 4 * slot for slot in range(SLOTS)], 1
).ravel()


def lift(g: Builder, image: Value, kernel: Value, bias: Value) -> Value:
    """Raw pixels can exceed float16, so this layer is always float32."""
    return from_planes(g, g.narrow(silu(g, g("Conv", image, kernel, bias, kernel_shape=[4, 4], strides=[4, 4]))))


def warp_code(g: Builder, feature: Value, gain: Value, shift: Value, taps: Value, bias: Value) -> tuple[Value, Value]:
    """The normalised feature, and its float32 latent code."""
    normed = layer_norm(g, feature, gain, shift)
    return g.narrow(normed), mix(g, normed, taps, bias, wide=True)


def spectral_warp(g: Builder, feature: Value, code: Value, basis: Value) -> Value:
    """`basis` is (rank, channel). A position that is not a number reads the first channel."""
    last = g("Cast", g("Sub", g("Shape", basis, start=1), [1]), to=TensorProto.FLOAT)
    steps = g("Add", g("Softplus", g("MatMul", code, g("Slice", basis, [1], [2**31 - 1], [1]))), WARP_EPSILON)
    travelled = g("CumSum", g("Pad", steps, [0, 0, 0, 0, 1, 0, 0, 0, 0, 0]), 4)
    total = g("Add", g("ReduceSum", steps, [-1]), WARP_EPSILON)
    position = g("Mul", travelled, g("Div", last, total))
    position = g("Min", g("Where", g("GreaterOrEqual", position, 0.0), position, 0.0), last)
    below = g("Min", g("Floor", position), g("Sub", last, 1.0))
    low, high = (
        g.wide(g("GatherElements", feature, g("Cast", index, to=TensorProto.INT32), axis=4))
        for index in (below, g("Add", below, 1.0))
    )
    return g.narrow(g("Add", low, g("Mul", g("Sub", position, below), g("Sub", high, low))))


def stage_mlp(
    g: Builder,
    feature: Value,
    warped: Value,
    project: Value,
    gain: Value,
    shift: Value,
    expand: Value,
    expand_bias: Value,
    kernel: Value,
    kernel_bias: Value,
    reduce: Value,
    reduce_bias: Value,
    *,
    groups: Groups,
) -> Value:
    """Add the projected warp to the feature, and then the MLP of their sum."""
    feature = g("Add", feature, mix(g, warped, project))
    normed = g.narrow(layer_norm(g, feature, gain, shift))
    hidden = g("Gelu", pointwise(g, to_planes(g, normed), expand, expand_bias))
    hidden = g("Gelu", depthwise(g, hidden, kernel, kernel_bias, groups))
    return g("Add", feature, from_planes(g, g("Gelu", pointwise(g, hidden, reduce, reduce_bias))))


def patch_merge(g: Builder, feature: Value, first: Value, first_bias: Value, last: Value, last_bias: Value) -> Value:
    """Halve the rows and columns. Half of the channels are pooled and then mixed, and half the other way round."""
    rows, cols = (g("Div", g("Shape", feature, start=axis, end=axis + 1), [2]) for axis in (1, 2))
    blocks = g("Concat", [0], rows, [2], cols, [2, SLOTS, -1], axis=0)

    def pool(values: Value) -> Value:
        return g("ReduceMean", g("Reshape", values, blocks), [2, 4], keepdims=0)

    halves = silu(g, mix(g, pool(feature), first, first_bias)), pool(silu(g, mix(g, feature, last, last_bias)))
    return g("Concat", *halves, axis=4)


def pyramid_pool(g: Builder, feature: Value, taps: Value, bias: Value) -> Value:
    """Keep the first quarter of each slot's channels, and pool each later one together with the one before it."""
    size = g("Shape", feature, start=1, end=3)
    by_slot, together = (g("Concat", leading, size, axis=0) for leading in ([0, SLOTS, -1], [0, -1]))
    first, *rest = g.node("Split", (g("Reshape", to_planes(g, feature), by_slot),), 4, axis=2, num_outputs=4)
    pooled: list[Value] = []
    for quarter in rest:
        planes = g("Reshape", g("Add", quarter, pooled[-1]) if pooled else quarter, together)
        planes = g("MaxPool", planes, kernel_shape=[POOL_SIZE] * 2, pads=[POOL_SIZE // 2] * 4)
        pooled.append(g("Reshape", planes, by_slot))
    planes = g("Reshape", g("Concat", first, *pooled, axis=2), together)
    return from_planes(g, silu(g, pointwise(g, planes, taps, bias)))


def up_concat(g: Builder, feature: Value, skip: Value, kernel: Value) -> Value:
    """`kernel` is (in, tap, out), as slot 0 uses it."""
    products = g("MatMul", feature, g.narrow(g("Flatten", kernel, axis=1)))
    cells = g("Gather", g("Reshape", products, [0, 0, 0, 4 * SLOTS, -1]), _TURNED_TAPS, axis=3)
    rows = g("Transpose", g("Reshape", cells, [0, 0, 0, 2, -1]), perm=[0, 1, 3, 2, 4])
    shape = g("Concat", g("Shape", skip, end=4), g("Shape", kernel, start=2), axis=0)
    return g("Concat", g("Reshape", rows, shape), skip, axis=4)


def down_concat(
    g: Builder, feature: Value, skip: Value, kernel: Value, taps: Value, bias: Value, *, groups: Groups
) -> Value:
    planes = g("Conv", to_planes(g, feature), g.narrow(kernel), group=groups, kernel_shape=[2, 2], strides=[2, 2])
    return g("Concat", from_planes(g, silu(g, pointwise(g, planes, taps, bias))), skip, axis=4)
