import os
import sys
from importlib import import_module

import pytest

from fressdet import Detector
from fressdet.model.locate import open_checkpoint
from fressdet.synthetic.scene import TRAINING_SEEDS, make_scene
from support import Outcome, real_data


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["FRESSDET_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def demo():
    return Detector("demo")


@pytest.fixture(scope="session")
def ships():
    return Detector("ships")


@pytest.fixture(scope="session")
def scene():
    made = make_scene(TRAINING_SEEDS + 1, 320, 448, 14)
    made.pixels.flags.writeable = False
    return made


@pytest.fixture(scope="session")
def release():
    return open_checkpoint(real_data("release", "seeded_best.pt"))


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs `fressdet`, or with "export" or "serve" first the other two commands, in `tmp_path`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        is_other = arguments[0] in ("export", "serve")
        module = f"fressdet_{arguments[0]}.command" if is_other else "fressdet.commands.main"
        monkeypatch.setattr(sys, "argv", ["fressdet", *map(str, arguments[is_other:])])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            import_module(module).main()
        return Outcome(stopped.value.code, *capsys.readouterr())

    return run
