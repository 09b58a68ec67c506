"""ReCoW, rotation-equivariant consistency weighting.

A map is cut into windows of 4x4 pixels, and each window into 2x2 cells. Two branches then share information within a
window: the spectral one blends the cells' means, and the spatial one averages clusters of pixels.

It is equivariant when a map's padding to whole windows is even, and no routing score is exactly zero.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from fressdet.model.architecture import COSINE_EPSILON, PROTOTYPE_GRID, SCALAR_CEILING, SLOTS, WINDOW, window_padding
from fressdet.network.fused import functions as fused
from fressdet.network.fused.library import suits
from fressdet.network.layers import GroupDepthwise, GroupPointwise

_CELL = WINDOW // PROTOTYPE_GRID

Pool = Callable[[Tensor], Tensor]  # from a window's pixels to its prototypes


def to_windows(values: Tensor) -> Tensor:
    """Cut (batch, rows, cols, width) into (windows, pixels, width), padded with zeros."""
    padding = (0, 0, *window_padding(values.shape[2]), *window_padding(values.shape[1]))
    padded = functional.pad(values, padding) if any(padding) else values
    split = padded.unflatten(2, (-1, WINDOW)).unflatten(1, (-1, WINDOW)).transpose(2, 3)
    return split.reshape(-1, WINDOW * WINDOW, values.shape[3])


def from_windows(windows: Tensor, rows: int, cols: int) -> Tensor:
    """Put (windows, pixels, width) back together as (batch, rows, cols, width), without the padding."""
    (top, bottom), (left, right) = window_padding(rows), window_padding(cols)
    down, across = (top + rows + bottom) // WINDOW, (left + cols + right) // WINDOW
    split = windows.view(-1, down, across, WINDOW, WINDOW, windows.shape[2]).transpose(2, 3)
    return split.flatten(3, 4).flatten(1, 2)[:, top : top + rows, left : left + cols]


def cell_means(windows: Tensor) -> Tensor:
    """Average (windows, pixels, width) over each cell, to (windows, cells, width)."""
    cells = windows.unflatten(1, (PROTOTYPE_GRID, _CELL, PROTOTYPE_GRID, _CELL))
    return cells.mean((2, 4)).flatten(1, 2)


def direction(vectors: Tensor) -> Tensor:
    return functional.normalize(vectors, dim=-1, eps=COSINE_EPSILON)


def agreement(first: Tensor, second: Tensor) -> Tensor:
    """Return the cosine along the last axis, mapped to [0, 1]."""
    return (1 + (direction(first) * direction(second)).sum(-1, keepdim=True)) / 2


def soft_routing(descriptor: Tensor, tau: Tensor, pool: Pool = cell_means) -> Tensor:
    """Rebuild each pixel of (batch, rows, cols, width) from its window's prototypes, in the same shape.

        prototypes = the mean of each cell                            (windows, cells, width)
        assignment = softmax(tau * cosine(pixel, prototypes))         (windows, pixels, cells); the paper's Eq. 10
        rebuilt    = assignment @ prototypes                          (windows, pixels, width); Eq. 11

    The result is scaled by two confidences in [0, 1]: the pixel's expected cosine with the prototypes, and its cosine
    with what was rebuilt.
    """
    pixels = to_windows(descriptor)
    prototypes = pool(pixels)
    similarity = direction(pixels) @ direction(prototypes).mT
    assignment = (tau * similarity).softmax(-1)
    rebuilt = assignment @ prototypes
    certainty = (1 + (assignment * similarity).sum(-1, keepdim=True)) / 2
    return from_windows(rebuilt * (certainty * agreement(rebuilt, pixels)), *descriptor.shape[1:3])


def hard_routing_weights(score: Tensor, gamma: Tensor, kappa: Tensor, pool: Pool = cell_means) -> Tensor:
    """Cluster each window's pixels by their scores, which are shaped (batch, rows, cols, 1).

        centres    = the mean score of each cell                      (windows, cells)
        affinity   = exp(-gamma * (sign(centre) - sign(score))^2)     (windows, pixels, cells); the paper's Eq. 12
        cluster    = the first centre of the greatest affinity
        confidence = sigmoid(kappa * (best affinity - second best)), or 1 if only one cell is not padding

    Returns:
        Weights (windows, pixels, pixels) that give each pixel its cluster's mean times its confidence (Eq. 13).
    """
    scores, real = to_windows(score), to_windows(torch.ones_like(score))
    candidate = pool(real).mT > 0
    # The paper compares normalised scores, and a normalised scalar is just its sign.
    distance = (pool(scores).sign().mT - scores.sign()).square()
    winner = distance.masked_fill(~candidate, torch.inf).argmin(-1, keepdim=True)
    best = torch.exp(-gamma * distance).masked_fill(~candidate, -1).topk(2).values
    confidence = torch.where(best[..., 1:] < 0, 1, torch.sigmoid(kappa * (best[..., :1] - best[..., 1:])))
    members = (winner == winner.mT) * real.mT
    return members * (confidence / members.sum(-1, keepdim=True).clamp(min=1))


def mix_within_windows(weights: Tensor, feature: Tensor) -> Tensor:
    """Apply weights (windows, pixels, pixels) to a feature, alike in every slot and channel."""
    return from_windows(weights @ to_windows(feature.flatten(3)), *feature.shape[1:3]).view(feature.shape)


def route(feature: Tensor, scalars: Tensor) -> tuple[Tensor, Tensor]:
    """Run the spectral and the spatial routing, given tau, gamma and kappa. The spectral result has one slot."""
    if feature.shape[3] == SLOTS and suits(feature, feature.shape[-1]):
        return fused.Routing.apply(feature, scalars)
    tau, gamma, kappa = scalars.split(1)
    # The routing jumps where a score crosses zero, so it keeps full precision.
    with torch.autocast(feature.device.type, enabled=False):
        descriptor = feature.mean(3).to(tau.dtype)
        rebuilt = soft_routing(descriptor, tau)
        weights = hard_routing_weights(descriptor.detach().mean(3, keepdim=True), gamma, kappa)
    return rebuilt[:, :, :, None], mix_within_windows(weights, feature)


def gate(feature: Tensor, spectral: Tensor, spatial: Tensor) -> Tensor:
    """Strengthen the feature where the branches agree (the paper's Eqs. 14 and 15). `spectral` has one slot."""
    if feature.shape[3] == SLOTS and suits(feature, feature.shape[-1]):
        return fused.Gate.apply(feature, spectral, spatial)
    precision = torch.promote_types(feature.dtype, torch.float32)
    consistency = agreement(spectral.to(precision), spatial.mean(3, keepdim=True).to(precision))
    return torch.addcmul(feature, feature, consistency.to(feature.dtype) * torch.sigmoid(spectral + spatial))


def learned_scalar(logarithm: Tensor) -> Tensor:
    return logarithm.exp().clamp(max=SCALAR_CEILING)


class ConsistencyWeighting(nn.Module):
    """ReCoW, which routes within 4x4 windows and keeps the shape (batch, rows, cols, slot, width).

        S   = pointwise(the slots' mean, rebuilt from the window's prototypes)       the paper's Eqs. 10 and 11
        T   = depthwise(the mean of each pixel's cluster in the window)              Eqs. 12 and 13
        A   = (1 + cosine(S, the slots' mean of T)) / 2                              Eq. 14
        out = x + x * A * sigmoid(S + T)                                             Eq. 15

    Batch norm and SiLU end both S and T. S is the same in every slot, so it is kept as one.
    """

    def __init__(self, width: int, slots: int) -> None:
        super().__init__()
        self.log_tau = nn.Parameter(torch.zeros(1))
        self.log_gamma = nn.Parameter(torch.zeros(1))
        self.log_kappa = nn.Parameter(torch.zeros(1))
        self.spectral = GroupPointwise(width, width, slots, functional.silu)
        self.spatial = GroupDepthwise(width, 3, functional.silu)

    def forward(self, feature: Tensor) -> Tensor:
        scalars = learned_scalar(torch.cat([self.log_tau, self.log_gamma, self.log_kappa]))
        spectral, spatial = route(feature, scalars)
        return gate(feature, self.spectral(spectral), self.spatial(spatial))
