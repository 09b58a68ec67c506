"""How many threads this process may really use."""

import math
import os
from pathlib import Path


def usable_cpus(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """Count the processors in the affinity mask, capped by the container's quota.

    ONNX Runtime counts the host's cores, and a quota then stalls its spinning threads.
    """
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in _read(membership).splitlines()]
    for group in {Path(), *own, *(parent for path in own for parent in path.parents)}:
        version_2 = _read(cgroups / group / "cpu.max")
        version_1 = " ".join(_read(cgroups / "cpu" / group / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        for limit in (version_2.split(), version_1.split()):
            if len(limit) == 2 and all(map(str.isdecimal, limit)) and int(limit[1]):
                cpus = min(cpus, max(math.floor(int(limit[0]) / int(limit[1]) + 0.5), 1))
    return cpus


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
