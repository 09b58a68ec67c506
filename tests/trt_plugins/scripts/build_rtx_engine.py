"""TensorRT for RTX builds for SM 8.6 with no GPU. It cannot run the engine, and takes no plugin."""

import json
import sys

import tensorrt_rtx_libs  # noqa: F401 - loads the libraries

# isort: split
import tensorrt_rtx_bindings as trt

from fressdet import ModelError
from fressdet.model.locate import open_checkpoint
from fressdet.runtime.engine_file import Profile
from fressdet.runtime.integer_input import Intake
from fressdet_export.engine import configure, parse_network
from fressdet_export.graph import Form, build_model

name, pixel_type = sys.argv[1:]
checkpoint, intake = open_checkpoint(name), Intake(pixel_type, for_tensorrt=True)
model = build_model(checkpoint, Form.BODIES, True, pixel_type).SerializeToString()


def inputs_at(batch, rows, cols):
    return intake.inputs(batch, len(checkpoint.spec.bands), rows, cols)


logger = trt.Logger(trt.Logger.ERROR)
builder = trt.Builder(logger)
network, parser = parse_network(trt, builder, logger, model, name, plugins=False)
config = configure(trt, builder, inputs_at, Profile(batch=2))
config.num_compute_capabilities = 1
assert config.set_compute_capability(trt.ComputeCapability.SM86, 0)
layers = [network.get_layer(index) for index in range(network.num_layers)]
result = {
    "half_convolutions": sum(
        layer.type == trt.LayerType.CONVOLUTION and layer.get_output(0).dtype == trt.float16 for layer in layers
    ),
    "bytes": builder.build_serialized_network(network, config).nbytes,
}
try:
    parse_network(trt, builder, logger, model, name, plugins=True)
except ModelError as error:
    result["without_plugins"] = str(error)
print(json.dumps(result))
