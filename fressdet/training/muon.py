"""Muon, an optimiser for the layers that mix channels. It needs fewer steps than AdamW to reach the same loss.

Its step is the momentum of the gradient with every singular value brought near 1, so that rare directions learn as
quickly as common ones (Jordan et al., 2024). The step is scaled to the size of AdamW's, so that the two share one
learning rate and one weight decay (Liu et al., 2025).
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from fressdet.network.fused.interface import Quintic
from fressdet.network.fused.library import Kernels, suits

_ADAMW_STEP = 0.2  # the usual root mean square of an AdamW step, as a share of the learning rate
_QUINTIC = (3.4445, -4.775, 2.0315)  # of s, s^3 and s^5; repeating it takes a singular value s to between 0.7 and 1.2
_ROUNDS = 5


def orthogonalised(matrix: Tensor) -> Tensor:
    """Bring a matrix's singular values near 1, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / matrix.norm().clamp(min=1e-12)
    if all(suits(matrix, size) for size in matrix.shape):
        result, polynomial = matrix.new_empty(matrix.shape), Quintic(linear=linear, cubic=cubic, quintic=quintic)
        Kernels().call("orthogonalise", matrix.contiguous(), result, *matrix.shape, polynomial, _ROUNDS)
        return result
    return _newton_schulz(matrix[None])[0]


def orthogonalised_together(matrices: Sequence[Tensor]) -> list[Tensor]:
    """Do the same to all at once, padded with zeros to one size. On a GPU, launches cost more than the padding."""
    wide = [matrix.T if matrix.shape[0] > matrix.shape[1] else matrix for matrix in matrices]
    stack = wide[0].new_zeros(len(wide), *(max(matrix.shape[axis] for matrix in wide) for axis in (0, 1)))
    places = [padded[: matrix.shape[0], : matrix.shape[1]] for padded, matrix in zip(stack, wide, strict=True)]
    torch._foreach_copy_(places, wide)
    stack /= stack.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)
    stack.copy_(_newton_schulz(stack))
    return [place if own is matrix else place.T for place, own, matrix in zip(places, wide, matrices, strict=True)]


def _newton_schulz(matrices: Tensor) -> Tensor:
    """Each round multiplies a wide matrix by a polynomial of its Gram matrix.

    The rounds only need that small square, so their factors are gathered, and meet the matrix once.
    """
    linear, cubic, quintic = _QUINTIC
    gram, factors = matrices @ matrices.mT, []
    for remaining in reversed(range(_ROUNDS)):
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        factor.diagonal(dim1=1, dim2=2).add_(linear)
        factors.append(factor)
        if remaining:
            gram = factor @ gram @ factor
    return reduce(lambda product, factor: factor @ product, factors) @ matrices


class Muon(torch.optim.Optimizer):
    """Takes each weight as a matrix with a row for each output channel. `betas[0]` is its momentum."""

    def __init__(self, parameters: Iterable[nn.Parameter], weight_decay: float) -> None:
        super().__init__(parameters, {"lr": 0.0, "betas": (0.0, 0.0), "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        rate, (momentum, _) = group["lr"], group["betas"]
        weights = [weight for weight in group["params"] if weight.grad is not None]
        if not weights:
            return
        for weight in weights:
            if not self.state[weight]:
                self.state[weight]["exp_avg"] = torch.zeros_like(weight)
        averages, gradients = [self.state[weight]["exp_avg"] for weight in weights], [weight.grad for weight in weights]
        torch._foreach_lerp_(averages, gradients, 1 - momentum)
        ahead = [matrix.flatten(1) for matrix in torch._foreach_lerp(gradients, averages, momentum)]  # Nesterov's
        directions = orthogonalised_together(ahead) if weights[0].is_cuda else map(orthogonalised, ahead)
        torch._foreach_mul_(weights, 1 - rate * group["weight_decay"])
        for weight, direction in zip(weights, directions, strict=True):
            weight.add_(direction.reshape(weight.shape), alpha=-rate * _ADAMW_STEP * math.sqrt(max(direction.shape)))
