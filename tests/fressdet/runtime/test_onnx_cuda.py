"""ONNX Runtime on CUDA, as far as its CPU build can stand in."""

from types import SimpleNamespace

import numpy as np
import onnx
import pytest

from fressdet import Detector, ModelError
from fressdet.model.locate import open_checkpoint
from fressdet.runtime import onnx_cuda
from fressdet.runtime.ort import onnxruntime
from fressdet.synthetic.scene import TRAINING_SEEDS, make_scene
from fressdet_export.graph import Form, build_model
from support import assert_same_boxes, features, write_raster

pytestmark = [
    pytest.mark.filterwarnings("ignore:Specified provider"),
    pytest.mark.skipif(onnx_cuda.CUDA in onnxruntime.get_available_providers(), reason="needs the CPU build"),
]


@pytest.fixture
def gpu_build(monkeypatch):
    """As `onnxruntime-gpu` with no driver, which lists CUDA and then runs on the CPU."""
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [onnx_cuda.CUDA, "CPUExecutionProvider"])
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)


@pytest.fixture
def shapes(gpu_build, monkeypatch):
    """Lets the CPU pass for CUDA, and collects the shapes that each session is given."""
    seen, run = {}, onnxruntime.InferenceSession.run
    Detector("demo-small")  # its first use runs sessions of its own

    def spy(session, names, feeds):
        if "image" in feeds:
            seen.setdefault(session, set()).add(feeds["image"].shape[2:])
        return run(session, names, feeds)

    monkeypatch.setattr(onnx_cuda, "check_placement", lambda *_: None)
    monkeypatch.setattr(onnxruntime.InferenceSession, "run", spy)
    return seen.values()


def test_the_cpu_build_is_refused_with_the_command_that_replaces_it():
    with pytest.raises(ModelError, match=r"has no CUDA; run: .*pip uninstall .*onnxruntime-gpu\[cuda,cudnn\]>="):
        Detector("demo-small", device="cuda")


def test_a_gpu_build_that_falls_back_is_refused(gpu_build):
    with pytest.raises(ModelError, match="could not start CUDA"):
        Detector("demo-small", device="cuda")


def test_an_old_gpu_build_is_refused(gpu_build, monkeypatch):
    monkeypatch.setattr(onnxruntime, "__version__", "1.22.0")
    with pytest.raises(ModelError, match=r"1\.22\.0 is too old"):
        Detector("demo-small", device="cuda")


def test_a_node_left_on_the_cpu_is_named(gpu_build, monkeypatch):
    monkeypatch.setattr(onnxruntime.InferenceSession, "get_providers", lambda _: [onnx_cuda.CUDA])
    with pytest.raises(ModelError, match=r"would run .*Conv.* on the CPU"):
        Detector("demo-small", device="cuda")


@pytest.mark.parametrize(("form", "pixel_type"), [(Form.FUSED, "float32"), (Form.PLUGINS, "uint8")])
def test_arithmetic_on_shapes_may_stay_on_the_cpu(tmp_path, form, pixel_type):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC  # all before placement
    options.optimized_model_filepath = str(tmp_path / "placed.onnx")
    model = build_model(open_checkpoint("demo-small"), form, pixel_type=pixel_type)
    onnxruntime.InferenceSession(model.SerializeToString(), options)
    graph = onnx.load(tmp_path / "placed.onnx").graph
    on_cpu, nodes = {tensor.name for tensor in graph.initializer}, []
    for node in graph.node:
        # Expand reads its shape on the CPU even when it runs on CUDA, so that input does not draw it there.
        is_arithmetic = on_cpu.issuperset(node.input) and node.op_type != "Expand"
        if is_arithmetic or node.op_type == "Shape":
            on_cpu.update(node.output)
        nodes += [node] * is_arithmetic
    part = SimpleNamespace(ep_name="CPUExecutionProvider", get_nodes=lambda: nodes)
    session = SimpleNamespace(get_providers=lambda: [onnx_cuda.CUDA], get_provider_graph_assignment_info=lambda: [part])
    assert len(nodes) > 20
    onnx_cuda.check_placement(session, 0, "model")


def test_all_tiles_of_an_image_have_one_shape(shapes, command, tmp_path):
    pixels = make_scene(TRAINING_SEEDS + 2, 250, 700, 12).pixels
    expected = Detector("demo-small").detect(pixels, tile=256)
    found = Detector("demo-small", device="cuda").detect(pixels, tile=256)
    on_cuda = list(shapes)[-1]
    assert len(on_cuda) == 1
    assert_same_boxes(found, expected, 0.9)

    path = write_raster(tmp_path / "scene.tif", pixels)
    outcome = command("detect", path, "--model", "demo-small", "--device", "cuda", "--tile", 256, "--out", "a.geojson")
    assert outcome.code == 0
    assert list(shapes)[-1] == on_cuda
    assert len(features(tmp_path / "a.geojson")) == len(found)


def test_images_of_alternating_sizes_keep_a_session_each(shapes):
    detector = Detector("demo-small", device="cuda")
    for cols in (64, 128, 64, 128):
        detector.detect(np.full((8, 64, cols), 90, np.uint8))
    assert list(shapes) == [{(64, 64)}, {(64, 128)}]
