"""The engine's export and runner, against a simulated device."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import onnxruntime
import pytest

from fressdet import Detector, ModelError, UsageError
from support import assert_same_boxes
from support.simulated_gpu import SimulatedGpu

BUILD = ("export", "demo", "--engine", "fp32", "--max-size", 256, "--max-batch", 2)


@pytest.fixture
def gpu(monkeypatch):
    return SimulatedGpu(monkeypatch)


def test_an_engine_is_built_checked_and_run_from_many_threads(gpu, command, demo, scene, tmp_path):
    assert command(*BUILD, "--timing-cache", "timings").code == 0
    gpu.builder.create_network.assert_called_with(2)  # strongly typed
    gpu.builder.create_optimization_profile().set_shape.assert_called_with(
        "image", (1, 8, 32, 32), (1, 8, 256, 256), (2, 8, 256, 256)
    )
    assert (tmp_path / "demo.engine").read_bytes() == gpu.builder.create_network().model
    assert (tmp_path / "timings").read_bytes() == b"timings"

    detector, expected = Detector(tmp_path / "demo.engine"), demo.detect(scene.pixels, tile=256)
    buffers = len(gpu.pinned), len(gpu.memory), len(gpu.streams)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(detector.detect, [scene.pixels] * 3):
            assert_same_boxes(found, expected)
    assert buffers == (len(gpu.pinned), len(gpu.memory), len(gpu.streams)) and gpu.depth == 0
    with pytest.raises(UsageError, match="up to 256 px"):
        detector.detect(scene.pixels, tile=512)
    assert "plugins" in json.loads(command("info", "demo.engine", "--json").out)["backend"]


def test_stale_foreign_and_cut_engines_give_the_cause_and_the_command(gpu, command, tmp_path):
    command(*BUILD, "--no-plugins")
    path, rebuild = tmp_path / "demo.engine", ".*fressdet-export demo --engine fp32 .*--no-plugins$"
    with pytest.raises(UsageError, match="only on a GPU"):
        Detector(path, device="cpu")
    gpu.capability = (8, 9)
    with pytest.raises(ModelError, match=f"sm_86.*sm_89{rebuild}"):
        Detector(path)
    gpu.tensorrt.__version__ = "11.4.0"
    with pytest.raises(ModelError, match=f"10.13.0, and this is 11.4.0{rebuild}"):
        Detector(path)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ModelError, match=f"truncated{rebuild}"):
        Detector(path)


@pytest.mark.parametrize(
    ("fault", "value", "message"), [("plugins_found", False, "0 plugin layers, not 8"), ("distortion", 1.05, "differs")]
)
def test_a_wrong_engine_is_not_kept(gpu, command, tmp_path, fault, value, message):
    setattr(gpu, fault, value)
    outcome = command(*BUILD)
    assert outcome.code == 1 and message in outcome.err and not list(tmp_path.iterdir())


def test_no_gpu_or_no_tensorrt_says_what_is_missing(gpu, command, monkeypatch, tmp_path):
    gpu.cuda.init.side_effect = OSError("cuInit failed")
    assert "nvidia-smi" in command(*BUILD).err
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    outcome = command(*BUILD)
    assert outcome.code == 1 and outcome.err.count("\n") == 1 and "[tensorrt]" in outcome.err
    assert not list(tmp_path.iterdir())


def test_bench_compares_the_gpu_backends(gpu, command):
    outcome = command("bench", "--device", "cuda", "--size", "64x64", "--runs", 1, "--json")
    backends = [timing["backend"] for timing in json.loads(outcome.out)["backends"]]
    assert "fp16, plugins" in backends[0] and "fp16, function bodies" in backends[1]


@pytest.mark.filterwarnings("ignore:Specified provider")
@pytest.mark.skipif("CUDAExecutionProvider" in onnxruntime.get_available_providers(), reason="needs the CPU build")
def test_asking_for_cuda_never_falls_back_to_the_cpu(demo, monkeypatch):
    with pytest.raises(ModelError, match="onnxruntime-gpu"):
        Detector("demo", device="cuda")
    monkeypatch.setattr("fressdet.runtime.onnx_runner._require_cuda", lambda _: None)  # as the GPU build with no driver
    with pytest.raises(ModelError, match="could not start CUDA"):
        Detector("demo", device="cuda")
