"""Creates each plugin through the real `tensorrt.plugin`, and asks it what a builder would."""

import json
import operator
import sys
from types import SimpleNamespace

import tensorrt_bindings as trt

sys.modules["tensorrt"] = trt
import tensorrt_bindings.plugin as trtp  # noqa: E402

sys.modules["tensorrt.plugin"] = trtp
from tensorrt_bindings.plugin import _lib, _tensor  # noqa: E402

from fressdet_trt.kernels import NAMESPACE, PLUGIN_OPS  # noqa: E402
from fressdet_trt.plugins import register_plugins  # noqa: E402

SHAPE = (2, 5, 7, 4, 32)
OPERATIONS = {"SUM": operator.add, "PROD": operator.mul, "FLOOR_DIV": operator.floordiv}


class Number:
    """Stands in for the builder's symbolic integers, which only a GPU build makes."""

    def __init__(self, value):
        self.value = value


trt.IDimensionExpr = Number
_tensor.SymIntExpr._exprBuilder = SimpleNamespace(
    constant=Number, operation=lambda kind, a, b: Number(OPERATIONS[kind.name](a.value, b.value))
)


def description(dtype):
    shape = trtp.ShapeExprs(len(SHAPE))
    for axis, size in enumerate(SHAPE):
        shape[axis] = trtp.ShapeExpr(Number(size))
    return trtp.TensorDesc(shape, dtype)


register_plugins(86)
report = {}
for op_type in PLUGIN_OPS:
    creator = trt.get_plugin_registry().get_creator(op_type, "1", NAMESPACE)
    plugin = creator.create_plugin(
        op_type,
        NAMESPACE,
        trt.PluginFieldCollection([]),
        trt.TensorRTPhase.BUILD,
        trt.QuickPluginCreationRequest.STRICT_AOT,
    )
    kernels = {}
    for dtype in (trt.float32, trt.float16):
        inputs = [description(dtype), description(trt.float32), description(trt.float32)]
        outputs = (plugin.register_function(*inputs),)
        assert outputs[0].dtype == dtype
        name, ptx, launch, scalars = plugin.aot_impl_function(*inputs, outputs, 0)
        assert f".entry {name}(" in ptx
        assert ".target sm_86" in ptx
        kernels[dtype.name] = [name, "cvt.rn.f16.f32" in ptx]
    report[op_type] = {
        "namespace": creator.plugin_namespace,
        "version": creator.plugin_version,
        "fields": [field.name for field in creator.field_names],
        "inputs": len(_lib.QDP_REGISTRY[f"{NAMESPACE}::{op_type}"].input_tensor_names),
        "outputs": plugin.num_outputs,
        "kernels": kernels,
        "launch": [value._expr.value for value in (launch.grid_x, launch.block_x, *scalars)],
        "combinations": [
            [kind.name for kind in row.types]
            for choice in plugin.autotune_function(*inputs, outputs)
            for row in choice._get_combinations()
        ],
    }
print(json.dumps(report))
