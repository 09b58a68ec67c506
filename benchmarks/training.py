"""Forward and backward time for each 256x256 crop: python benchmarks/training.py"""

from functools import partial

import torch

from common import THREADS, in_turn, print_table
from fressdet.model.locate import open_checkpoint
from fressdet.training.learner import mixed_precision
from fressdet.variants.build import build_network

BATCH = 4


def step(network: torch.nn.Module, pixels: torch.Tensor, precision: torch.dtype | None) -> None:
    network.zero_grad()
    with torch.autocast("cpu", precision, enabled=precision is not None):
        logits = network(pixels)
    sum(part.square().mean() for part in logits).backward()


if __name__ == "__main__":
    torch.set_num_threads(THREADS)
    network, pixels = build_network(open_checkpoint("demo").spec), torch.rand(BATCH, 8, 256, 256) * 255
    precisions = {"mixed, as the trainer runs": mixed_precision(torch.device("cpu")), "float32": None}
    times = in_turn({name: partial(step, network, pixels, precision) for name, precision in precisions.items()}, 9)
    print_table(("precision", "s a crop"), ((name, f"{ms / 1000 / BATCH:.3f}") for name, ms in times.items()))
