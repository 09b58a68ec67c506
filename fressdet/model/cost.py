"""Parameters and multiply-adds, counted from the shapes of the weights."""

import math
import re

from fressdet.model.architecture import WARP_RANK, Architecture
from fressdet.model.parameters import Shapes

PAPER_SIZE = (928, 1216)

# The stride at which each layer's weights are applied.
_STRIDES = {
    "lift": (4,), "stages": (4, 8, 16, 32), "merges": (8, 16, 32), "laterals": (8, 16, 32), "pyramid": (32,),
    "ups": (32, 16), "recows": (16, 8, 16, 32), "downs": (16, 32), "heads": (8, 16, 32),
}  # fmt: skip


def parameters(shapes: Shapes) -> int:
    return sum(math.prod(shape) for name, shape in shapes.items() if ".running_" not in name)


def multiply_adds(shapes: Shapes, architecture: Architecture) -> int:
    """Count the multiply-adds of an image of `PAPER_SIZE`, with the layers as the paper writes them.

    Norms, activations and routing are left out.
    """
    total = 0
    for name, shape in shapes.items():
        layer = re.match(r"(?:backbone\.)?([a-z]+)\.(\d)?", name)
        if layer is None or len(shape) < 2 or ".basis." in name:
            continue
        stride = _STRIDES[layer[1]][int(layer[2] or 0)] // (2 if ".pool_last." in name else 1)
        is_invariant = (
            "class_readout" in name or ".vote." in name or (layer[1] == "heads" and architecture.head == "plain")
        )
        weights = math.prod(shape)
        if ".warp.latent." in name:
            weights += WARP_RANK * shape[1]  # for the product of the code and the basis
        total += weights * (1 if is_invariant else architecture.group) * math.prod(PAPER_SIZE) // stride**2
    return total
