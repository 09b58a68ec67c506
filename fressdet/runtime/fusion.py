"""Rewires an exported graph for the native kernels as it loads. The file stays as it is, whichever release wrote it.

Neighbouring ops are joined, so that the maps between them are never written to memory, and the lift takes pixels
as they are stored.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.model.spec import ModelSpec
from fressdet.runtime.exported import DOMAIN, IMAGE_INPUT
from fressdet.runtime.protobuf import Field, encode, fields, texts

# Field numbers in onnx.proto.
_MODEL_GRAPH, _MODEL_FUNCTION = 7, 25
_GRAPH_NODE, _GRAPH_INITIALIZER, _GRAPH_INPUT, _GRAPH_OUTPUT, _GRAPH_VALUE_INFO = 1, 5, 11, 12, 13
_NODE_INPUT, _NODE_OUTPUT, _NODE_NAME, _NODE_OP, _NODE_DOMAIN = 1, 2, 3, 4, 7
_CONSTANT_SIZE, _CONSTANT_ELEMENT, _CONSTANT_NAME, _CONSTANT_BYTES = 1, 2, 8, 9
_VALUE_NAME, _VALUE_TYPE, _TYPE_TENSOR, _TENSOR_ELEMENT, _FUNCTION_DOMAIN = 1, 2, 1, 1, 10

_ELEMENT_TYPES = {"float32": 1, "uint8": 2, "uint16": 4, "int16": 5}  # ONNX's numbers
_LIFT_INPUTS = {"pixel_bytes": "uint8", "valid": "uint8", "pixel_type": "float32"}
_BAND_CONSTANTS = ("mean", "fill")
_KEPT_OPS = ("PatchMerge", "PyramidPool", "ClassBranch", "BoxBranch", "AngleBranch")


class _Node(NamedTuple):
    op: str
    inputs: list[str]
    outputs: list[str]
    name: str
    source: Field | None = None  # where it is copied unchanged

    def encoded(self) -> bytes | memoryview:
        if self.source:
            return self.source.encoded
        parts = [encode(_NODE_INPUT, name) for name in self.inputs]
        parts += [encode(_NODE_OUTPUT, name) for name in self.outputs]
        parts += [encode(_NODE_NAME, self.name), encode(_NODE_OP, self.op), encode(_NODE_DOMAIN, DOMAIN)]
        return encode(_GRAPH_NODE, b"".join(parts))


class _EditedGraphError(Exception):
    pass


def fuse(model: bytes, spec: ModelSpec) -> bytes | None:
    """Return the model for the native kernels, or None if its graph is no longer the one that was exported."""
    try:
        return b"".join(
            encode(_MODEL_GRAPH, _fuse_graph(field.value, spec)) if field.number == _MODEL_GRAPH else field.encoded
            for field in fields(model)
            if not (field.number == _MODEL_FUNCTION and texts(field.value, _FUNCTION_DOMAIN) == [DOMAIN])
        )
    except (_EditedGraphError, ValueError):
        return None


def lift_feeds(pixels: NDArray[Any], valid: NDArray[np.bool_]) -> dict[str, NDArray[Any]]:
    """Return what a fused model takes in place of the float32 image."""
    values = (
        np.require(pixels, requirements=["C", "ALIGNED"]).view(np.uint8),
        np.ascontiguousarray(valid, bool).view(np.uint8),
        np.array(_ELEMENT_TYPES[pixels.dtype.name], np.float32),
    )
    return dict(zip(_LIFT_INPUTS, values, strict=True))


def _fuse_graph(graph: memoryview, spec: ModelSpec) -> bytes:
    exported, kept, results = [], [], []
    for field in fields(graph):
        if field.number == _GRAPH_NODE:
            exported.append(_read_node(field))
        elif field.number == _GRAPH_INPUT and texts(field.value, _VALUE_NAME) == [IMAGE_INPUT]:
            kept += [_graph_input(name, element) for name, element in _LIFT_INPUTS.items()]
            kept += [_constant(name, [getattr(band, name) for band in spec.bands]) for name in _BAND_CONSTANTS]
        elif field.number != _GRAPH_VALUE_INFO:
            kept.append(field.encoded)
        if field.number == _GRAPH_OUTPUT:
            results += texts(field.value, _VALUE_NAME)
    nodes = list(_joined(exported))
    gone = {IMAGE_INPUT, *(name for node in exported for name in node.outputs)}
    gone -= {name for node in nodes for name in node.outputs}
    if gone & {*results, *(name for node in nodes for name in node.inputs)}:
        raise _EditedGraphError
    return b"".join([*(node.encoded() for node in nodes), *kept])


def _read_node(field: Field) -> _Node:
    """A node of another domain gets no op, so that nothing matches it."""
    inputs, outputs, name, op, domain = (
        texts(field.value, number) for number in (_NODE_INPUT, _NODE_OUTPUT, _NODE_NAME, _NODE_OP, _NODE_DOMAIN)
    )
    return _Node("".join(op) if domain == [DOMAIN] else "", inputs, outputs, "".join(name), field)


def _graph_input(name: str, element: str) -> memoryview:
    tensor = encode(_TYPE_TENSOR, encode(_TENSOR_ELEMENT, _ELEMENT_TYPES[element]))
    return memoryview(encode(_GRAPH_INPUT, encode(_VALUE_NAME, name) + encode(_VALUE_TYPE, tensor)))


def _constant(name: str, values: list[float]) -> memoryview:
    parts = encode(_CONSTANT_SIZE, len(values)), encode(_CONSTANT_ELEMENT, _ELEMENT_TYPES["float32"])
    contents = encode(_CONSTANT_NAME, name), encode(_CONSTANT_BYTES, np.array(values, "<f4").tobytes())
    return memoryview(encode(_GRAPH_INITIALIZER, b"".join(parts + contents)))


def _joined(nodes: list[_Node]) -> Iterator[_Node]:
    while nodes:
        first = nodes[0]
        if first.op == "Lift" and first.inputs[:1] == [IMAGE_INPUT]:
            yield _Node("PixelLift", [*_LIFT_INPUTS, *_BAND_CONSTANTS, *first.inputs[1:]], first.outputs, first.name)
            nodes = nodes[1:]
        elif first.op == "WarpCode":
            yield _stage(*nodes[:3])
            nodes = nodes[3:]
        elif first.op in ("UpConcat", "DownConcat"):
            yield from _rescale_and_recow(*nodes[:4])
            nodes = nodes[4:]
        elif first.op in ("", *_KEPT_OPS):
            yield first
            nodes = nodes[1:]
        else:
            raise _EditedGraphError


def _stage(*nodes: _Node) -> _Node:
    code, warp, mlp = nodes
    feature, *code_weights = code.inputs
    _expect(warp, "SpectralWarp", code.outputs)
    _expect(mlp, "StageMlp", [feature, *warp.outputs])
    return _Node("Stage", [feature, *code_weights, *warp.inputs[2:], *mlp.inputs[2:]], mlp.outputs, mlp.name)


def _rescale_and_recow(*nodes: _Node) -> tuple[_Node, _Node]:
    concat, soft, hard, gate = nodes
    source, skip, *weights = concat.inputs
    (feature,), (spectral, score) = concat.outputs, soft.outputs
    _expect(soft, "SoftRouting", [feature])
    _expect(hard, "HardRouting", [feature, score])
    _expect(gate, "ConsistencyGate", [feature, spectral, *hard.outputs])
    lead = f"{feature}:lead"
    return (
        _Node(concat.op.removesuffix("Concat"), [source, *weights], [lead], concat.name),
        _Node("Recow", [lead, skip, *soft.inputs[1:], *hard.inputs[2:], *gate.inputs[3:]], gate.outputs, gate.name),
    )


def _expect(node: _Node, op: str, first_inputs: list[str]) -> None:
    if node.op != op or node.inputs[: len(first_inputs)] != first_inputs:
        raise _EditedGraphError
