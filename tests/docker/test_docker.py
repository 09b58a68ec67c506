"""What can be checked with no Docker engine."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from support import ROOT

HADOLINT = Path(sys.executable).with_name("hadolint")
SERVICES = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]


@pytest.mark.skipif(not HADOLINT.exists(), reason="needs hadolint")
@pytest.mark.parametrize("service", SERVICES)
def test_the_images_pass_hadolint(service):
    done = subprocess.run([HADOLINT, ROOT / SERVICES[service]["build"]["dockerfile"]], capture_output=True, text=True)
    assert done.stdout == ""
    assert done.returncode == 0


def test_the_engine_is_built_once_for_each_gpu_and_checkpoint(tmp_path):
    stand_ins = {
        "nvidia-smi": 'echo "$GPU"',
        "fressdet": 'test -f "$2"',
        "fressdet-export": 'echo built; touch "${!#}"',
        "fressdet-serve": 'test -f "$2" && echo served',
    }
    for name, line in stand_ins.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{line}\n")
        (tmp_path / name).chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(HADOLINT.parent), os.environ["PATH"]])

    run = tmp_path / "run"
    run.mkdir()

    def start(gpu, weights):
        (run / "best.safetensors").write_text(weights)
        variables = os.environ | {"PATH": path, "FRESSDET_CACHE": str(tmp_path), "FRESSDET_MODEL": str(run), "GPU": gpu}
        return subprocess.check_output(ROOT / "docker" / "serve_engine.sh", env=variables, text=True).split()

    assert start("a", "first") == ["built", "served"]
    assert start("a", "first") == ["served"]
    assert start("b", "first") == ["built", "served"]
    assert start("b", "trained again") == ["built", "served"]
