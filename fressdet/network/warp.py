"""SpeIW, the spectral implicit warp: a learned, order-preserving resampling of the channels."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from fressdet.model import architecture as sizes
from fressdet.network.fused import functions as fused
from fressdet.network.fused.library import suits
from fressdet.network.layers import GroupPointwise, group_pointwise


def interpolate(feature: Tensor, position: Tensor) -> Tensor:
    """Read the channels at fractional positions, from 0 to the last channel."""
    below = position.detach().nan_to_num().clamp(0, feature.shape[-1] - 2).long()
    return torch.lerp(feature.gather(-1, below), feature.gather(-1, below + 1), position - below)


def positions(code: Tensor, basis: Tensor) -> Tensor:
    """Say where each channel is read, given codes (..., rank) and a basis (rank, channels).

    The positions rise, since their steps are a softplus, and the first is 0.
    """
    # Positions reach 127, where bfloat16 cannot tell neighbouring channels apart.
    with torch.autocast(code.device.type, enabled=False):
        steps = functional.softplus(code @ basis[:, 1:]) + sizes.WARP_EPSILON
        travelled = functional.pad(steps.cumsum(-1), (1, 0))
        return travelled * (steps.shape[-1] / (travelled[..., -1:] + sizes.WARP_EPSILON))


def resample(feature: Tensor, code: Tensor, basis: Tensor) -> Tensor:
    """Read each slot's channels at the positions that its code gives."""
    if suits(feature, feature.shape[-1]):
        return fused.Warp.apply(feature, code, basis)
    return interpolate(feature.to(code.dtype), positions(code, basis))


class SpectralWarp(nn.Module):
    """SpeIW (the paper's Eqs. 7 to 9). It keeps the shape (batch, rows, cols, slot, width).

        code      = rank(latent(feature))                       (batch, rows, cols, slot, 8)
        basis     = MLP(each channel's Fourier encoding)        (width, 8)
        positions = cumsum(softplus(code . basis)), scaled to end at the last channel
        out       = project(the feature, read at the positions)

    It is equivariant, since the warp acts within one slot of one pixel. The warp starts as the identity.
    """

    encoding: Tensor

    def __init__(self, width: int, slots: int, frequencies: int) -> None:
        super().__init__()
        encoding = torch.from_numpy(sizes.coordinate_encoding(width, frequencies))
        self.register_buffer("encoding", encoding, persistent=False)
        self.latent = GroupPointwise(width, sizes.LATENT_WIDTH, slots)
        self.rank = nn.Linear(sizes.LATENT_WIDTH, sizes.WARP_RANK)
        widths = (encoding.shape[1], *[sizes.BASIS_WIDTH] * (sizes.BASIS_DEPTH - 1), sizes.WARP_RANK)
        self.basis = nn.ModuleList(nn.Linear(before, after) for before, after in pairwise(widths))
        for parameter in self.basis[-1].parameters():
            nn.init.zeros_(parameter)
        self.project = GroupPointwise(width, width, slots)

    def spectral_basis(self) -> Tensor:
        hidden: Tensor = self.basis[0](self.encoding)
        for layer in list(self.basis)[1:]:
            hidden = layer(hidden.relu())
        return hidden

    def steering(self, feature: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the code and the basis that `positions` takes, both in full precision."""
        # Two linear maps in a row are one, and the 64-channel code is never built.
        taps = (self.rank.weight @ self.latent.weight.flatten(1)).unflatten(1, self.latent.weight.shape[1:])
        code = group_pointwise(feature, taps) + self.rank.bias
        with torch.autocast(feature.device.type, enabled=False):
            return code, self.spectral_basis().T

    def forward(self, feature: Tensor) -> Tensor:
        projected: Tensor = self.project(resample(feature, *self.steering(feature)))
        return projected
