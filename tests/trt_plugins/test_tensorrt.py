"""NVIDIA's real Python modules, as far as they go with no GPU. Each runs in a process of its own."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from fressdet.model.locate import open_checkpoint
from fressdet_export.graph import Form, build_model
from fressdet_trt.kernels import PLUGIN_OPS, THREADS

SCRIPTS = Path(__file__).parent / "scripts"
# The lean runtime has the plugin registry. The bindings also link to these, and never call them here.
STAND_INS = {
    "nvinfer": ["createInferBuilder_INTERNAL", "createInferRefitter_INTERNAL", "getBuilderPluginRegistry"],
    "nvinfer_plugin": ["initLibNvInferPlugins"],
    "nvonnxparser": ["createNvOnnxParser_INTERNAL", "createNvOnnxParserRefitter_INTERNAL", "getNvOnnxParserVersion"],
}


def run_script(name, *arguments, **variables):
    done = subprocess.run(
        [sys.executable, SCRIPTS / name, *arguments], capture_output=True, text=True, env=os.environ | variables
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.skipif(not find_spec("tensorrt_lean_libs"), reason="needs NVIDIA's wheels")
def test_the_plugins_register_are_created_and_match_the_nodes(tmp_path):
    lean = Path(find_spec("tensorrt_lean_libs").origin).parent
    for name, symbols in STAND_INS.items():
        source = "".join(f"void* {symbol}(void) {{ return 0; }}\n" for symbol in symbols)
        link = ["-Wl,--no-as-needed", str(lean / "libnvinfer_lean.so.11"), "-o", tmp_path / f"lib{name}.so.11"]
        subprocess.run(["gcc", "-shared", "-fPIC", "-xc", "-", "-xnone", *link], input=source, text=True, check=True)
    plugins = run_script("create_plugins.py", LD_LIBRARY_PATH=f"{tmp_path}:{lean}")

    nodes = [node for node in build_model(open_checkpoint("demo"), Form.PLUGINS, half=True).graph.node if node.domain]
    assert len(nodes) == 8
    for node in nodes:
        plugin, attributes = plugins[node.op_type], {item.name: item.s.decode() or item.i for item in node.attribute}
        assert attributes == {"plugin_namespace": plugin["namespace"], "plugin_version": plugin["version"], "aot": 1}
        assert plugin["inputs"] == len(node.input)
        assert plugin["outputs"] == len(node.output)
        assert plugin["fields"] == []
        blocks, scalars = PLUGIN_OPS[node.op_type].launch((2, 5, 7, 4, 32))
        assert plugin["launch"] == [blocks, THREADS, *scalars]
        assert plugin["kernels"] == {
            "FLOAT": [PLUGIN_OPS[node.op_type].name, False],
            "HALF": [PLUGIN_OPS[node.op_type].name, True],
        }
        assert plugin["combinations"] == [[kind, "FLOAT", "FLOAT", kind] for kind in ("FLOAT", "HALF")]


@pytest.mark.skipif(not find_spec("tensorrt_rtx_libs"), reason="needs NVIDIA's wheels")
def test_nvidias_builder_makes_a_float16_engine_from_the_bodies():
    result = run_script("build_rtx_engine.py", "vessels", "uint16")  # the fine size has every kind of layer
    assert result["bytes"] > 2_000_000
    assert result["half_convolutions"] > 50
    assert "has 0 plugin layers, not 8" in result["without_plugins"]
