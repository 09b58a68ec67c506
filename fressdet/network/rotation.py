"""What turning does to a kernel and to a feature, and how to measure that a layer respects it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional


def rotations(kernel: Tensor, slots: int) -> Tensor:
    """Return the kernel turned counter-clockwise for each slot, stacked on a new first axis."""
    if slots <= 4:
        return torch.stack([kernel.rot90(4 * slot // slots, (-2, -1)) for slot in range(slots)])
    # Odd slots are quarter turns of one resampled kernel, so quarter turns stay exact.
    bases = kernel, _eighth_turn(kernel)
    return torch.stack([bases[slot % 2].rot90(slot // 2, (-2, -1)) for slot in range(slots)])


def _eighth_turn(kernel: Tensor) -> Tensor:
    planes, half = kernel.reshape(1, -1, *kernel.shape[-2:]), math.sqrt(0.5)
    grid = functional.affine_grid(kernel.new_tensor([[[half, -half, 0], [half, half, 0]]]), list(planes.shape), False)
    return functional.grid_sample(planes, grid.to(kernel.dtype), padding_mode="border", align_corners=False).reshape(
        kernel.shape
    )


def turn(values: Tensor, quarters: int) -> Tensor:
    """Turn an image (batch, bands, rows, cols) or a feature counter-clockwise (the paper's Eq. 2)."""
    if values.ndim == 4:
        return values.rot90(quarters, (2, 3))
    return values.rot90(quarters, (1, 2)).roll(quarters * values.shape[3] // 4, 3)


@torch.no_grad()
def equivariance_error(layer: Callable[[Tensor], Tensor], values: Tensor, quarters: int = 1) -> float:
    """Return the RMS difference between turning before and turning after, over the RMS of the output."""
    after = turn(layer(values), quarters)
    return float((layer(turn(values, quarters).contiguous()) - after).norm() / after.norm())
