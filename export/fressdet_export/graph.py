"""Assembles the ONNX model."""

from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from typing import Any

import numpy as np
import onnx
from numpy.typing import DTypeLike
from onnx import helper, numpy_helper

from fressdet import __version__
from fressdet.model import architecture as sizes
from fressdet.model.checkpoint import Checkpoint
from fressdet.model.decode import Prediction
from fressdet.model.spec import METADATA_KEY, write_header
from fressdet.runtime.exported import DOMAIN, FORMAT_VERSION, IMAGE_INPUT, THRESHOLD_INPUT
from fressdet.runtime.integer_input import FILLED_PIXELS, VALID_INPUT, Intake
from fressdet_export.builder import DOMAIN_VERSION, OPSET, Builder, FromCaller, Value
from fressdet_export.fold import Folded
from fressdet_export.ops import backbone, head, pixels, routing
from fressdet_trt.kernels import NODE_ATTRIBUTES, PLUGIN_OPS

_IR_VERSION = 9
# Their kernels can overwrite their first input, if ONNX Runtime knows that the output has its shape.
_IN_PLACE = ("SpectralWarp", "ConsistencyGate")


class Form(Enum):
    """Which ops stay custom nodes. The others are written out, with their constants folded."""

    FUSED = "fused"  # all, for the native kernels
    PLUGINS = "plugins"  # those with a TensorRT plugin
    BODIES = "bodies"  # the same, but with nothing on the nodes that would call a plugin


class _Graph:
    """Nodes, and the function bodies of the custom ops among them."""

    def __init__(self, form: Form, half: bool) -> None:
        self.g, self.functions = Builder(half), dict[str, onnx.FunctionProto]()
        self.shapes: list[onnx.ValueInfoProto] = []
        self._form = form

    def call(self, layer: str, body: Callable[..., Any], *inputs: Any, **attributes: int) -> Any:
        """Add an op, and return its outputs. It is named after its body: `spectral_warp` gives `SpectralWarp`."""
        op_type = body.__name__.title().replace("_", "")
        self.g.scope = layer
        if self._form is not Form.FUSED and op_type not in PLUGIN_OPS:
            constants = [value if isinstance(value, str) else np.asarray(value, np.float32) for value in inputs]
            return body(self.g, *constants, **attributes)
        extra = NODE_ATTRIBUTES if op_type in PLUGIN_OPS and self._form is not Form.BODIES else {}
        if op_type not in self.functions:
            self.functions[op_type] = _function(op_type, body, len(inputs), list(attributes), list(extra), self.g.half)
        outputs = self.g.node(op_type, inputs, len(self.functions[op_type].output), DOMAIN, **attributes, **extra)
        if self._form is Form.FUSED and op_type in _IN_PLACE:
            shape: list[int | str] = ["batch", f"{layer}.rows", f"{layer}.cols", sizes.SLOTS, f"{layer}.width"]
            self.shapes += [_tensor(name, *shape) for name in (inputs[0], outputs[0])]
        return outputs if len(outputs) > 1 else outputs[0]


class _Network(_Graph):
    """The layers in order. Each method adds one, and returns its output."""

    def __init__(self, checkpoint: Checkpoint, form: Form, half: bool) -> None:
        super().__init__(form, half)
        self._spec, self._folded = checkpoint.spec, Folded(checkpoint)

    def stage(self, index: int, feature: Value) -> Any:
        name, folded = f"backbone.stages.{index}", self._folded
        warp = f"{name}.warp"
        normed, code = self.call(
            name, backbone.warp_code, feature, *folded.affine(f"{name}.warp_norm"), *folded.latent(warp)
        )
        warped = self.call(name, backbone.spectral_warp, normed, code, folded.basis(warp))
        kernel, bias = folded.depthwise(f"{name}.filter")
        weights = [*folded.pointwise(f"{warp}.project"), *folded.affine(f"{name}.mlp_norm")]
        weights += [*folded.pointwise(f"{name}.expand"), kernel, bias, *folded.pointwise(f"{name}.reduce")]
        return self.call(name, backbone.stage_mlp, feature, warped, *weights, groups=len(kernel))

    def merge(self, index: int, feature: Value) -> Any:
        name, pointwise = f"backbone.merges.{index}", self._folded.pointwise
        return self.call(
            name, backbone.patch_merge, feature, *pointwise(f"{name}.pool_first"), *pointwise(f"{name}.pool_last")
        )

    def up(self, index: int, feature: Value, skip: Value) -> Any:
        return self.call(f"ups.{index}", backbone.up_concat, feature, skip, self._folded.up(f"ups.{index}"))

    def down(self, index: int, feature: Value, skip: Value) -> Any:
        name = f"downs.{index}"
        (kernel,), project = self._folded.depthwise(f"{name}.shrink"), self._folded.pointwise(f"{name}.project")
        return self.call(name, backbone.down_concat, feature, skip, kernel, *project, groups=len(kernel))

    def recow(self, index: int, feature: Value) -> Any:
        name, folded = f"recows.{index}", self._folded
        spectral, score = self.call(
            name, routing.soft_routing, feature, folded.scalars(name, "tau"), *folded.spectral_projection(name)
        )
        clustered = self.call(name, routing.hard_routing, feature, score, folded.scalars(name, "gamma", "kappa"))
        kernel, bias = folded.depthwise(f"{name}.spatial")
        return self.call(name, routing.consistency_gate, feature, spectral, clustered, kernel, bias, groups=len(kernel))

    def head(self, level: int, feature: Value) -> list[Value]:
        """Return the level's scores, sides and angles; or for an engine, only the three branches' logits, joined."""

        def branch(kind: str, body: Callable[..., Value], *inputs: Any) -> Any:
            weights = self._folded.branch(f"heads.{level}", kind)
            return self.call(f"heads.{level}", body, feature, *inputs, *weights, groups=len(weights[1]))

        if self._form is not Form.FUSED:
            slots = (branch(kind, head.slot_logits) for kind in ("box", "angle"))
            return [self.g("Concat", branch("class", head.class_logits), *slots, axis=1)]
        scores = branch("class", head.class_branch)
        return [
            scores,
            branch("box", head.box_branch, scores, THRESHOLD_INPUT),
            branch("angle", head.angle_branch, scores, THRESHOLD_INPUT),
        ]

    def outputs(self, levels: list[list[Value]]) -> list[Value]:
        """Join the levels. An engine then transposes and casts once, for all levels and branches."""
        if self._form is Form.FUSED:
            return [self.g("Concat", *parts, axis=1) for parts in zip(*levels, strict=True)]
        logits = self.g("Concat", *(joined for (joined,) in levels), axis=2)
        return head.outputs(self.g, logits, len(self._spec.classes))

    def image(self, intake: Intake) -> str:
        """Return the name of the float32 image."""
        if not intake.is_integer:
            return IMAGE_INPUT
        self.g.scope = FILLED_PIXELS
        filled = pixels.filled_pixels(self.g, IMAGE_INPUT, VALID_INPUT, self._spec.fill, intake.in_bytes)
        self.g.rename(filled, FILLED_PIXELS)
        return FILLED_PIXELS

    def build(self, intake: Intake) -> None:
        c2 = self.stage(0, self.call("backbone.lift", backbone.lift, self.image(intake), *self._folded.lift()))
        c3 = self.stage(1, self.merge(0, c2))
        c4 = self.stage(2, self.merge(1, c3))
        c5 = self.stage(3, self.merge(2, c4))
        c5 = self.call(
            "backbone.pyramid", backbone.pyramid_pool, c5, *self._folded.pointwise("backbone.pyramid.project")
        )

        middle = self.recow(0, self.up(0, c5, c4))
        p3 = self.recow(1, self.up(1, middle, c3))
        levels = [self.head(0, p3)]
        p4 = self.recow(2, self.down(0, p3, middle))
        levels.append(self.head(1, p4))
        levels.append(self.head(2, self.recow(3, self.down(1, p4, c5))))
        for name, output in zip(Prediction._fields, self.outputs(levels), strict=True):
            self.g.rename(output, name)


def _tensor(name: str, *shape: int | str, dtype: DTypeLike = np.float32) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), shape)


def _function(
    op_type: str, body: Callable[..., Any], inputs: int, attributes: list[str], unused: list[str], half: bool
) -> onnx.FunctionProto:
    g = Builder(half)
    names = [f"input{index}" for index in range(inputs)]
    outputs = body(g, *names, **{name: FromCaller(name) for name in attributes})
    constants = [helper.make_node("Constant", [], [tensor.name], value=tensor) for tensor in g.constants]
    return helper.make_function(
        DOMAIN,
        op_type,
        names,
        outputs if isinstance(outputs, tuple) else [outputs],
        constants + g.nodes,
        [helper.make_opsetid("", OPSET)],
        attributes + unused,
        doc_string=body.__doc__,
    )


def _model(graph: onnx.GraphProto, functions: Iterable[onnx.FunctionProto]) -> onnx.ModelProto:
    return helper.make_model(
        graph,
        functions=list(functions),
        opset_imports=[helper.make_opsetid("", OPSET), helper.make_opsetid(DOMAIN, DOMAIN_VERSION)],
        ir_version=_IR_VERSION,
        producer_name="fressdet",
        producer_version=__version__,
    )


def build_ops_model(
    calls: Mapping[str, tuple[Any, ...]],
    inputs: Mapping[str, tuple[tuple[int | str, ...], DTypeLike]],
    form: Form,
    half: bool,
) -> onnx.ModelProto:
    """Return a graph of lone ops. `calls` has each output's body and inputs, of which the first has its shape."""
    ops, outputs = _Graph(form, half), []
    for name, (body, first, *others) in calls.items():
        ops.g.rename(ops.call(name, body, first, *others), name)
        shape, dtype = inputs[first]
        outputs.append(_tensor(name, *shape, dtype=dtype))
    declared = [_tensor(name, *shape, dtype=dtype) for name, (shape, dtype) in inputs.items()]
    return _model(helper.make_graph(ops.g.nodes, "ops", declared, outputs, ops.g.constants), ops.functions.values())


def build_model(
    checkpoint: Checkpoint, form: Form = Form.FUSED, half: bool = False, pixel_type: str = "float32"
) -> onnx.ModelProto:
    """Return the checkpoint's network, which takes an image of `pixel_type`. With `half`, features are float16."""
    spec, network = checkpoint.spec, _Network(checkpoint, form, half)
    intake = Intake(pixel_type, for_tensorrt=form is not Form.FUSED)
    network.build(intake)

    shapes = intake.inputs("batch", len(spec.bands), "rows", "cols")
    inputs = [_tensor(name, *shape, dtype=dtype) for name, (shape, dtype) in shapes.items()]
    constants = network.g.constants
    if form is Form.FUSED:  # an input with an initialiser is optional, and this default keeps every anchor
        inputs.append(_tensor(THRESHOLD_INPUT))
        constants.append(numpy_helper.from_array(np.zeros((), np.float32), THRESHOLD_INPUT))
    widths = (len(spec.classes), sizes.SLOTS, sizes.SLOTS)
    outputs = [_tensor(name, "batch", "anchors", width) for name, width in zip(Prediction._fields, widths, strict=True)]
    graph = helper.make_graph(network.g.nodes, "FressDet", inputs, outputs, constants, value_info=network.shapes)
    model = _model(graph, network.functions.values())
    precision = "float16" if half else "float32"
    header = write_header(spec, FORMAT_VERSION, precision=precision, form=form.value, input=pixel_type)
    helper.set_model_props(model, {METADATA_KEY: header})
    return model
