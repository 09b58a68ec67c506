"""The time of a whole training step: python benchmarks/speed/training.py [--threads N] [--against PYTHON]

A step is the forward pass, the loss, the backward pass, the optimiser and the average, on the default batch of eight
256 px crops of synthetic scenes. `--against` names the interpreter of another installed FressDet, to time in turn.
Each case has a process of its own, since a learner changes how its process allocates memory.
"""

import argparse
import os
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from common import THREADS, in_turn, print_table

CROPS, SIDE, VEHICLES = 8, 256, 8
WARMUP_STEPS, ROUNDS = 2, 5


def serve_steps(arch: str, precision: str) -> None:
    """Take one step for each line of the standard input, and answer with a line."""
    import numpy as np
    import torch

    from fressdet.data.recipe import Recipe
    from fressdet.model.architecture import parse_architecture
    from fressdet.model.locate import open_checkpoint
    from fressdet.synthetic.scene import make_scene
    from fressdet.training.distributed import ProcessGroup
    from fressdet.training.learner import Learner
    from fressdet.variants.build import build_network

    try:
        from fressdet.training.batch import Batch
    except ModuleNotFoundError:  # version 0.2
        from fressdet.training.crops import Batch

    scenes = [make_scene(seed, SIDE, SIDE, VEHICLES) for seed in range(CROPS)]
    count = min(len(truth) for _, truth in scenes)
    pixels = torch.tensor(np.stack([pixels for pixels, _ in scenes]), dtype=torch.float32)
    boxes = torch.tensor(np.stack([truth.boxes[:count] for _, truth in scenes]), dtype=torch.float32)
    class_ids = torch.tensor(np.stack([truth.class_ids[:count] for _, truth in scenes]))
    is_target = torch.ones(CROPS, count, dtype=torch.bool)
    batch = Batch(pixels, boxes, class_ids, is_target, ~is_target)

    spec = replace(open_checkpoint("demo").spec, architecture=parse_architecture(arch))
    learner = Learner(build_network(spec), Recipe(learning_rate=0.002), ProcessGroup("cpu"))
    learner.precision = None if precision == "float32" else getattr(torch, precision)
    learner.schedule(0, 1)
    for step, _ in enumerate(sys.stdin):
        learner.learn(batch, step)
        print(flush=True)


def take_step(worker: subprocess.Popen) -> None:
    print(file=worker.stdin, flush=True)
    if not worker.stdout.readline():
        sys.exit("a worker stopped")


def main(threads: int, against: str | None, skip_plain: bool) -> None:
    import torch

    from fressdet.training.learner import mixed_precision

    # The interpreter, --arch, the precision and the environment. The first case is what the others are compared with.
    cases = {"the other FressDet, float32": (against, "", "float32", {})} if against else {}
    if not skip_plain:
        cases["plain PyTorch, float32"] = (sys.executable, "", "float32", {"FRESSDET_NATIVE": "off"})
        if mixed_precision(torch.device("cpu")):
            cases["plain PyTorch, bfloat16"] = (sys.executable, "", "bfloat16", {"FRESSDET_NATIVE": "off"})
    cases["training kernels, float32"] = (sys.executable, "", "float32", {})
    cases["the same, size=small"] = (sys.executable, "size=small", "float32", {})
    cases["the same, size=fine"] = (sys.executable, "size=fine", "float32", {})
    with ExitStack() as workers:
        steps = {}
        for name, (python, arch, precision, variables) in cases.items():
            command = [python, __file__, "--serve", arch, precision]
            environment = os.environ | variables | {"OMP_NUM_THREADS": str(threads)}
            worker = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True
            )
            steps[name] = partial(take_step, workers.enter_context(worker))
        for step in list(steps.values()) * (WARMUP_STEPS - 1):
            step()
        times = in_turn(steps, ROUNDS)
    first = next(iter(times.values()))
    rows = (
        (name, f"{ms:.0f}", f"{threads * ms / 1000 / CROPS:.3f}", f"{ms / first:.2f}") for name, ms in times.items()
    )
    print_table(("step", "ms", "core-seconds a crop", "over the first"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=THREADS)
    parser.add_argument("--against", metavar="PYTHON")
    parser.add_argument("--skip-plain", action="store_true", help="leave out the plain PyTorch form")
    parser.add_argument("--serve", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve_steps(*arguments.serve)
    else:
        main(arguments.threads, arguments.against, arguments.skip_plain)
