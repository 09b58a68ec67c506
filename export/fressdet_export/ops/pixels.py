"""The first nodes of a graph that takes integer pixels. `fressdet.runtime.integer_input` says what they mean."""

import numpy as np
from onnx import TensorProto

from fressdet.runtime.integer_input import GAP_MARKERS
from fressdet_export.builder import Builder, Value


def filled_pixels(g: Builder, image: Value, valid: Value, fill: list[float], in_bytes: bool) -> Value:
    """Return the float32 image, with each band's `fill` for padding and nodata. No value is rounded.

    Both inputs are cast first, since that is all that TensorRT does with uint8.
    """
    values, mark = (g("Cast", given, to=TensorProto.FLOAT) for given in (image, valid))
    if in_bytes:
        values = g("ReduceSum", g("Mul", values, np.array([1, 256], np.float32)), [-1], keepdims=0)
    mark = g("Unsqueeze", mark, [1])
    is_marker = g("And", g("Greater", mark, GAP_MARKERS.start - 0.5), g("Less", mark, GAP_MARKERS.stop - 0.5))
    is_missing = g("Or", g("Less", mark, 0.5), g("Equal", values, g("Where", is_marker, mark, -1.0)))
    return g("Where", is_missing, np.reshape(fill, (1, -1, 1, 1)), values)
