import os
import sys

import pytest

from fressdet import Detector
from fressdet.commands.main import main
from fressdet.model.locate import open_checkpoint
from fressdet.synthetic.scene import TRAINING_SEEDS, make_scene
from support import Outcome, real_data
from support.simulated_gpu import SimulatedGpu

# The tests run in two processes. PyTorch's threads spin while they wait, and would starve each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """The processes of one run share it, so that each bundled model is exported once."""
    own = tmp_path_factory.getbasetemp()
    os.environ["FRESSDET_CACHE"] = str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache")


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
def gpu(monkeypatch):
    """A simulated device. The test fails if one of its rules was broken, even where the error was caught."""
    simulated = SimulatedGpu(monkeypatch)
    yield simulated
    assert simulated.cuda.faults == []


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs `fressdet` in `tmp_path`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fressdet", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main()
        return Outcome(stopped.value.code, *capsys.readouterr())

    return run
