"""Runs a float16 graph with its rounding really applied, and breaks its plugin ops on demand."""

import numpy as np
import onnx
import onnx.inliner
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from fressdet.model.decode import Prediction
from fressdet_export.graph import Form, build_model

# These only move values that are already rounded.
_MOVES = ("Reshape", "Transpose", "Unsqueeze", "Concat", "Split", "Slice", "Pad", "Gather")

# What a faulty kernel might write, from the right output and its own first input.
FAULTS = {
    "dead": lambda right, given: np.zeros_like(right),
    "copies its input": lambda right, given: given,
    "slots swapped": lambda right, given: right[:, :, :, [1, 0, 3, 2]],
    "rows and columns swapped": lambda right, given: right.swapaxes(1, 2).reshape(right.shape),
    "stride one too long": lambda right, given: _strided(right, right[0, 0, 0].size + 1),
    "last pixel missed": lambda right, given: np.append(right.flat[: -right[0, 0, 0].size], 0 * right[0, 0, 0]),
}


def _strided(values, pixel_stride):
    pixels, depth = np.prod(values.shape[:3]), np.prod(values.shape[3:])
    return values.take(np.arange(pixels)[:, None] * pixel_stride + np.arange(depth), mode="wrap").reshape(values.shape)


class RoundingSession:
    """Every node computes in float32, and each result that the graph types float16 is rounded to it.

    ONNX Runtime's CPU provider would skip most of that rounding.

    Attributes:
        plugins: The name of the first input and of the output of each plugin node.
        faults: From the number of a plugin node to one of `FAULTS`, which later runs suffer.
    """

    def __init__(self, model, faults=()):
        self.plugins = [(node.input[0], node.output[0]) for node in model.graph.node if node.domain]
        plugin_inputs = [name for node in model.graph.node if node.domain for name in node.input[:2]]
        self.faults, self.roundings = dict(faults), 0
        model = onnx.inliner.inline_local_functions(model)
        typed = onnx.shape_inference.infer_shapes(model, strict_mode=True).graph
        self._types = {value.name: value.type.tensor_type.elem_type for value in [*typed.value_info, *typed.output]}
        graph = model.graph
        nodes = [added for node in graph.node for added in self._rounding(node)]
        constants = [_widened(tensor) for tensor in graph.initializer]
        inputs, outputs = list(graph.input), [value.name for value in graph.output]
        for value in inputs:
            if value.type.tensor_type.elem_type == TensorProto.FLOAT16:
                value.type.tensor_type.elem_type = TensorProto.FLOAT
        for _, output in self.plugins:  # each output gains an offset, which is zero unless it is fed
            index = next(index for index, node in enumerate(nodes) if output in node.output)
            nodes[index].output[0] = f"{output}/right"
            nodes.insert(index + 1, helper.make_node("Add", [f"{output}/right", f"{output}/offset"], [output]))
            inputs.append(helper.make_tensor_value_info(f"{output}/offset", TensorProto.FLOAT, None))
        outputs = dict.fromkeys([*outputs, *plugin_inputs, *(output for _, output in self.plugins)])
        declared = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs]
        graph = helper.make_graph(nodes, "rounded", inputs, declared, constants)
        rounded = helper.make_model(graph, opset_imports=model.opset_import, ir_version=model.ir_version)
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(rounded.SerializeToString(), options)

    def run(self, names, feeds):
        feeds = {name: array.astype("float32") if array.dtype == "float16" else array for name, array in feeds.items()}
        feeds |= {f"{output}/offset": np.zeros(1, np.float32) for _, output in self.plugins}
        for number, fault in sorted(self.faults.items()):
            given, right = self._session.run(self.plugins[number], feeds)
            feeds[f"{self.plugins[number][1]}/offset"] = FAULTS[fault](right, given).reshape(right.shape) - right
        return [
            values.astype(helper.tensor_dtype_to_np_dtype(self._types.get(name, TensorProto.FLOAT)))
            for name, values in zip(names, self._session.run(names, feeds), strict=True)
        ]

    def _rounding(self, node):
        """Return the node in float32, and the nodes that round its outputs."""
        nodes = [node]
        if node.op_type == "Cast" and node.attribute[0].i == TensorProto.FLOAT16:
            node.attribute[0].i = TensorProto.FLOAT
        for index, name in enumerate(() if node.op_type in _MOVES else node.output):
            if self._types.get(name) == TensorProto.FLOAT16:
                node.output[index] = f"{name}/exact"
                nodes.append(helper.make_node("Cast", [f"{name}/exact"], [f"{name}/half"], to=TensorProto.FLOAT16))
                nodes.append(helper.make_node("Cast", [f"{name}/half"], [name], to=TensorProto.FLOAT))
                self.roundings += 1
        return nodes


def _widened(tensor):
    if tensor.data_type != TensorProto.FLOAT16:
        return tensor
    return numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name)


class RoundingRunner:
    """A checkpoint's float16 engine, as far as rounding goes."""

    def __init__(self, checkpoint):
        self.spec, self.session = checkpoint.spec, RoundingSession(build_model(checkpoint, Form.PLUGINS, half=True))

    def run(self, pixels, threshold=0.0):
        return Prediction(*self.session.run(Prediction._fields, {"image": pixels}))
