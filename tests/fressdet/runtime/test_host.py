"""A detector is a guest in its caller's process."""

import os
import platform
import subprocess
import sys

import pytest

SPY_ON_THE_IMPORT = """
import os, sys

class Spy:
    def find_spec(self, name, path=None, target=None):
        if name == "onnxruntime":
            print(os.environ.get("ORT_DISABLE_TELEMETRY"))
            os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # so that even a failing test sends nothing

sys.meta_path.insert(0, Spy())
import fressdet.loading
print("ORT_DISABLE_TELEMETRY" in os.environ)
"""

FORK = """
import os, sys
import numpy as np
from fressdet.loading import Hardware, load_backend

backend = load_backend("demo", Hardware(threads=3))
pixels = np.random.default_rng(0).uniform(0, 255, (1, 8, 128, 128)).astype(np.float32)
expected = backend.run(pixels)
for uses_it in (True, False):
    if (child := os.fork()) == 0:
        if uses_it:
            np.testing.assert_equal(backend.run(pixels), expected)
            print(len(os.listdir("/proc/self/task")))
        del backend
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0
np.testing.assert_equal(backend.run(pixels), expected)
"""

FLUSH_SUBNORMALS = """
import ctypes
from fressdet import Detector

libm, state, smallest = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)(), float("5e-324")
libm.fegetenv(state)
state[7] |= 0x8040  # flush to zero, in x86's control register
libm.fesetenv(state)
print(smallest * 2 == 0)
Detector("demo")
print(smallest * 2 == 0)
"""


def printed_by(code, **variables):
    environment = {key: value for key, value in (os.environ | variables).items() if value is not None}
    return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True, timeout=200).split()


@pytest.mark.parametrize(("users", "at_import", "stays_set"), [(None, "1", "False"), ("0", "0", "True")])
def test_telemetry_is_off_unless_the_user_has_chosen(users, at_import, stays_set):
    assert printed_by(SPY_ON_THE_IMPORT, ORT_DISABLE_TELEMETRY=users) == [at_import, stays_set]


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_a_forked_child_runs_on_threads_of_its_own_and_exits():
    (threads,) = printed_by(FORK)
    assert int(threads) >= 3


@pytest.mark.skipif((platform.libc_ver()[0], platform.machine()) != ("glibc", "x86_64"), reason="sets x86's flags")
def test_the_callers_choice_to_flush_subnormal_numbers_stays():
    assert printed_by(FLUSH_SUBNORMALS) == ["True", "True"]
