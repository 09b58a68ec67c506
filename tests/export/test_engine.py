"""An engine's export, and its faults, against a simulated device."""

import json
import sys
from functools import partial

import pytest

from fressdet import Detector, ModelError, UsageError
from fressdet.model.locate import BUNDLED, open_checkpoint
from fressdet.runtime.engine_file import Profile
from fressdet.synthetic.sample import sample_for
from fressdet_export import engine_export
from support import assert_same_boxes
from support.float16 import RoundingSession
from support.simulated_gpu import stock_session, write_unchecked_engine

BUILD = ("export", "demo-small", "--engine", "fp32", "--max-size", 256)


def assert_refused(outcome, folder, *parts):
    assert outcome.code == 1
    assert outcome.err.count("\n") == 1
    for part in parts:
        assert part in outcome.err
    assert not list(folder.iterdir())


def test_an_engine_is_built_checked_at_its_largest_and_run(gpu, command, scene, tmp_path):
    outcome = command(*BUILD, "--engine", "fp16", "--input", "uint8", "--max-batch", 2, "--timing-cache", "timings")
    assert outcome.code == 0, outcome.err
    assert "ragged, blank, saturated, largest tiles" in outcome.err
    assert set(gpu.network_flags) == {2}  # strongly typed
    assert gpu.profiles[-1]["image"] == ((1, 8, 32, 32), (1, 8, 256, 256), (2, 8, 256, 256))
    assert {"image": (2, 8, 256, 256), "valid": (2, 256, 256)} in gpu.runs
    assert (tmp_path / "timings").read_bytes() == b"timings"

    detector = Detector(tmp_path / "demo-small.engine")
    assert_same_boxes(detector.detect(scene.pixels), Detector("demo-small").detect(scene.pixels, tile=256), 0.9)
    assert "fp16, plugins, uint8 pixels" in json.loads(command("info", "demo-small.engine", "--json").out)["backend"]
    with pytest.raises(UsageError, match="up to 256 px"):
        detector.detect(scene.pixels, tile=512)


@pytest.mark.parametrize("model", BUNDLED)
def test_every_bundled_model_gives_the_cpus_boxes_through_an_engine(gpu, tmp_path, model):
    spec, on_cpu = open_checkpoint(model).spec, Detector(model)
    image = sample_for(spec, round(90 / spec.zoom), round(150 / spec.zoom))
    scores = on_cpu.detect(image, conf=1e-6).scores[:6]
    conf = float(scores[-2:].mean())  # between two boxes, whatever the model makes of a synthetic image
    found = Detector(write_unchecked_engine(gpu, model, tmp_path)).detect(image, conf=conf)
    assert_same_boxes(found, on_cpu.detect(image, conf=conf))


@pytest.mark.parametrize("fault", ["dead", "slots swapped", "stride one too long"])
@pytest.mark.parametrize(("op_type", "nodes"), [("SpectralWarp", range(4)), ("HardRouting", range(4, 8))])
@pytest.mark.parametrize("model", BUNDLED)
def test_an_engine_with_a_broken_plugin_is_refused(gpu, tmp_path, model, op_type, nodes, fault):
    gpu.start_session = lambda graph: RoundingSession(graph, dict.fromkeys(nodes, fault))
    options = engine_export.EngineOptions("fp16", profile=Profile(1, 256))
    with pytest.raises(ModelError, match=f"{op_type} is off by"):
        engine_export.export_engine(open_checkpoint(model), model, [], options, gpu.open(), tmp_path / "a.engine")
    assert not list(tmp_path.iterdir())


def test_an_engine_that_is_wrong_only_late_in_a_full_batch_is_refused(gpu, command, tmp_path):
    class Faulty:
        def __init__(self, graph):
            self._session = stock_session(graph)

        def run(self, names, feeds):
            outputs = self._session.run(names, feeds)
            if "image" in feeds:
                outputs[1][1:] = outputs[1][:1]
            return outputs

    gpu.start_session = Faulty
    assert_refused(command(*BUILD, "--max-batch", 2), tmp_path, "sides", "largest tile")


def test_an_engine_whose_parser_passed_over_the_plugins_is_refused(gpu, command, tmp_path):
    gpu.plugins_found = False
    assert_refused(command(*BUILD), tmp_path, "0 plugin layers, not 8")


def test_stale_foreign_and_cut_engines_give_the_cause_and_the_command(gpu, tmp_path):
    path = write_unchecked_engine(gpu, "demo-small", tmp_path, plugins=False)
    rebuild = ".*fressdet-export demo-small --engine fp32 .*--no-plugins$"
    with pytest.raises(UsageError, match="only on a GPU"):
        Detector(path, device="cpu")
    gpu.cuda.free_bytes = 1000
    with pytest.raises(ModelError, match=r"does not fit.*--max-batch"):
        Detector(path)
    gpu.cuda.capability = (8, 9)
    with pytest.raises(ModelError, match=f"sm_86.*sm_89{rebuild}"):
        Detector(path)
    gpu.tensorrt.__version__ = "11.4.0"
    with pytest.raises(ModelError, match=f"10.15.1, and this is 11.4.0{rebuild}"):
        Detector(path)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ModelError, match=f"truncated{rebuild}"):
        Detector(path)


def test_a_missing_gpu_is_named(gpu, command, tmp_path):
    assert_refused(command(*BUILD, "--device", "cuda:1"), tmp_path, "no GPU 1", "nvidia-smi")


@pytest.mark.parametrize("version", ["10.8.0.43", "10.14.1.48"])
def test_an_old_tensorrt_is_named(gpu, command, tmp_path, version):
    gpu.tensorrt.__version__ = version
    assert_refused(command(*BUILD), tmp_path, f"TensorRT {version} is too old", "pip install --upgrade")


def test_an_old_driver_is_named(gpu, command, tmp_path):
    gpu.cuda.driver = 12080
    assert_refused(command(*BUILD), tmp_path, "runs CUDA 12.8", "driver 580")


@pytest.mark.parametrize(
    ("module", "error", "remedy"),
    [
        ("tensorrt", "No module named 'tensorrt'", "[tensorrt]"),
        ("pycuda.driver", "libcuda.so.1: cannot open shared object file", "nvidia-smi"),
        ("pycuda.driver", "libcurand.so.10: cannot open shared object file", "apt install libcurand"),
    ],
)
def test_a_missing_library_is_named(gpu, command, monkeypatch, tmp_path, module, error, remedy):
    def import_module(name):
        if name == module:
            raise ImportError(error)
        return sys.modules[name]

    monkeypatch.setattr("fressdet.runtime.gpu.import_module", import_module)
    monkeypatch.setattr("fressdet.runtime.gpu.find_spec", lambda name: None)
    assert_refused(command(*BUILD), tmp_path, error, remedy)


def test_bench_compares_the_gpu_backends_in_one_context(gpu, command, monkeypatch):
    small = partial(engine_export.EngineOptions, profile=Profile(1, 256))
    monkeypatch.setattr(engine_export, "EngineOptions", small)
    outcome = command("bench", "--model", "demo-small", "--device", "cuda", "--size", "64x64", "--runs", 1, "--json")
    with_plugins, with_bodies = (timing["backend"] for timing in json.loads(outcome.out)["backends"][:2])
    assert "fp16, plugins" in with_plugins
    assert "fp16, function bodies" in with_bodies
    assert gpu.cuda.contexts == 1
