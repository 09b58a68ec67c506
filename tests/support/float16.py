"""Runs a float16 graph with its rounding really applied. ONNX Runtime's CPU provider would skip most of it."""

import numpy as np
import onnx
import onnx.inliner
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from fressdet.model.decode import Prediction
from fressdet_export.graph import Form, build_model


class RoundingRunner:
    """Every node computes in float32, and each result that the graph types float16 is rounded to it."""

    def __init__(self, checkpoint):
        self.spec = checkpoint.spec
        model = onnx.inliner.inline_local_functions(build_model(checkpoint, Form.BODIES, half=True))
        typed = onnx.shape_inference.infer_shapes(model, strict_mode=True).graph.value_info
        halves = {value.name for value in typed if value.type.tensor_type.elem_type == TensorProto.FLOAT16}
        self.roundings, nodes = 0, []
        for node in model.graph.node:
            nodes.append(node)
            if node.op_type == "Cast" and node.attribute[0].i == TensorProto.FLOAT16:
                node.attribute[0].i = TensorProto.FLOAT
            if node.op_type in ("Reshape", "Transpose", "Unsqueeze", "Concat", "Split", "Slice", "Pad", "Gather"):
                continue  # these only move values that are already rounded
            for index, name in enumerate(node.output):
                if name in halves:
                    node.output[index] = f"{name}/exact"
                    nodes.append(helper.make_node("Cast", [f"{name}/exact"], [f"{name}/half"], to=TensorProto.FLOAT16))
                    nodes.append(helper.make_node("Cast", [f"{name}/half"], [name], to=TensorProto.FLOAT))
                    self.roundings += 1
        for tensor in model.graph.initializer:
            if tensor.data_type == TensorProto.FLOAT16:
                tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name))
        graph = helper.make_graph(nodes, "rounded", model.graph.input, model.graph.output, model.graph.initializer)
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        rounded = helper.make_model(graph, opset_imports=model.opset_import, ir_version=model.ir_version)
        self._session = onnxruntime.InferenceSession(rounded.SerializeToString(), options)

    def run(self, pixels, threshold=0.0):
        return Prediction(*self._session.run(None, {"image": pixels}))
