"""For whoever has the card: pytest -m gpu. These have never run."""

import subprocess
import sys

import pytest

from fressdet import Detector
from support import assert_same_boxes

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("plugins", ["--plugins", "--no-plugins"])
@pytest.mark.parametrize(("precision", "iou"), [("fp32", 0.99), ("fp16", 0.9)])
def test_an_engine_gives_the_cpus_boxes(command, demo, scene, tmp_path, plugins, precision, iou):
    outcome = command("export", "demo", "--engine", precision, plugins, "--max-size", 512, "--max-batch", 2)
    assert outcome.code == 0, outcome.err
    expected = demo.detect(scene.pixels)
    assert_same_boxes(Detector(tmp_path / "demo.engine").detect(scene.pixels), expected, iou)
    # A fresh process has registered no plugin, so this shows that the engine holds its kernels.
    code = """
import sys, tensorrt as t
r = t.Runtime(t.Logger())
assert r.deserialize_cuda_engine(open(sys.argv[1], 'rb').read())"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "demo.engine"], check=True)


def test_onnx_runtime_on_cuda_gives_the_cpus_boxes(demo, scene):
    assert_same_boxes(Detector("demo", device="cuda").detect(scene.pixels), demo.detect(scene.pixels))
