import numpy as np
import onnx
import pytest

from fressdet import Detector
from fressdet.data.dataset_file import load_dataset
from fressdet.data.splits import read_split
from fressdet.evaluation.metrics import rank
from fressdet.evaluation.predict import predict
from fressdet.loading import Hardware, load_backend
from fressdet.model.locate import BUNDLED, open_checkpoint
from fressdet.native import BFLOAT16, available
from fressdet_export.parity import FLOAT16, check_parity, parity_cases
from support import ROOT, assert_same_boxes, real_data
from support.float16 import RoundingRunner


def test_the_float16_graph_is_written_anywhere_and_keeps_float32_where_it_must(command, demo, scene, tmp_path):
    assert command("export", "demo", "--engine", "fp16", "--out", "half.onnx").code == 0
    model = onnx.inliner.inline_local_functions(onnx.load(tmp_path / "half.onnx"))
    graph = onnx.shape_inference.infer_shapes(model, check_type=True, strict_mode=True).graph
    types = {value.name: value.type.tensor_type.elem_type for value in [*graph.value_info, *graph.output]}

    def kinds(*op_types):
        return [types[node.output[0]] for node in graph.node if node.op_type in op_types]

    assert set(kinds("LayerNormalization", "CumSum", "Softplus", "Softmax", "ReduceMean", "ReduceSumSquare")) == {
        onnx.TensorProto.FLOAT
    }
    assert kinds("Conv")[0] == onnx.TensorProto.FLOAT and set(kinds("Conv")[1:]) == {onnx.TensorProto.FLOAT16}
    assert_same_boxes(Detector(tmp_path / "half.onnx").detect(scene.pixels), demo.detect(scene.pixels), 0.95)


@pytest.mark.parametrize("name", BUNDLED)
def test_real_rounding_passes_the_engines_check_and_survives_saturated_16_bit_tiles(name):
    checkpoint = open_checkpoint(name)
    runner = RoundingRunner(checkpoint)
    assert runner.roundings > 150
    assert check_parity(runner, parity_cases(checkpoint), FLOAT16, name).largest_error > 1e-4
    saturated = np.full((3, len(checkpoint.spec.bands), 64, 64), 65535, np.float32)
    saturated[1, :, :32] = 0
    saturated[2] *= np.random.default_rng(0).integers(0, 2, saturated[2].shape)
    assert all(np.isfinite(output).all() for output in runner.run(saturated))


def test_reduced_precision_costs_ships_at_most_three_tenths_of_a_point():
    real_data("ships")
    samples = read_split(load_dataset(ROOT / "recipes" / "ships.yaml"), "val").samples
    runners = {"float32": load_backend("ships", Hardware()), "float16": RoundingRunner(open_checkpoint("ships"))}
    if BFLOAT16 in available():
        runners["bfloat16"] = load_backend("ships", Hardware(precision="bfloat16"))
    figures = {
        name: rank([predict(runner, sample) for sample in samples]).mean_average_precision()
        for name, runner in runners.items()
    }
    print(figures)
    assert min(row["ap"] for row in figures.values()) >= figures["float32"]["ap"] - 0.3
