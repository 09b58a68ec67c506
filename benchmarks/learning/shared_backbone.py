"""Does one backbone for all four datasets beat one for each? python benchmarks/learning/shared_backbone.py [--steps N]

The four bundled recipes take steps in turn. With sharing, each hands its backbone on to the next, so the backbone
gets four times the steps at the same total cost. The first layer stays with its set, since the bands differ, and so do
the batch statistics and the optimiser's moments. The data is found through FRESSDET_DATA.
"""

import argparse
import tempfile
from contextlib import closing
from pathlib import Path

import torch

from common import print_table
from fressdet.data.auto_recipe import Machine
from fressdet.model.checkpoint import Checkpoint
from fressdet.tasks.preparation import Request, prepare
from fressdet.training.crops import CropSampler, as_batch
from fressdet.training.distributed import ProcessGroup
from fressdet.training.learner import Learner
from fressdet.training.validation import validate
from fressdet.variants.build import build_network
from short_runs import WARMUP, bundled, write_dataset

NAMES = ("ships", "thermal-middle", "trees-start", "vessels-zoomed")


class Run:
    """The training of one set, a step at a time."""

    def __init__(self, name: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            data = write_dataset(Path(folder), bundled(name))
            request = Request(data, Path(folder), None, None, None, "size=small", None, check=False)
            self.plan = plan = prepare(request, Machine(1, gpu=False), leads=False)
        torch.manual_seed(plan.recipe.seed)
        self.learner = Learner(build_network(plan.spec), plan.recipe, ProcessGroup("cpu"))
        self.sampler = CropSampler(plan.train, plan.spec, plan.recipe)
        weights = self.learner.network.backbone.named_parameters()
        self.backbone = [weight for key, weight in weights if not key.startswith("lift.")]

    @torch.no_grad()
    def take_backbone_of(self, other: "Run") -> None:
        for own, theirs in zip(self.backbone, other.backbone, strict=True):
            own.copy_(theirs)

    def step(self, step: int, steps: int) -> None:
        self.learner.schedule(step / steps, (step + 1) / (WARMUP * steps))
        crops = self.sampler.crops(step, progress=step / steps)
        loss = self.learner.learn(as_batch(crops, self.sampler.strides), step)
        self.sampler.note_worst(crops, loss.score_errors)

    def finish(self) -> str:
        with closing(self.sampler):
            checkpoint = Checkpoint(self.plan.spec, self.learner.average.weights())
            _, figures = validate(checkpoint, self.plan, self.learner.device)
        if self.plan.dataset.point_radius:
            return f"F-score {figures['f_score']:.3f}"
        return f"{figures['ap50']:.1f} / {figures['ap']:.1f}"


def train(steps: int, sharing: bool) -> list[str]:
    runs = [Run(name) for name in NAMES]
    for step in range(steps):
        for index, run in enumerate(runs):
            if sharing:
                run.take_backbone_of(runs[index - 1])
            run.step(step, steps)
    return [run.finish() for run in runs]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=400, help="for each set")
    steps = parser.parse_args().steps
    torch.set_num_threads(1)
    rows = [("one for each", *train(steps, sharing=False)), ("one for all", *train(steps, sharing=True))]
    print_table(("backbone", *NAMES), rows)
