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


def positions(offsets: Tensor) -> Tensor:
    """Say where each channel is read. The positions rise, since their steps are a softplus, and the first is 0."""
    steps = functional.softplus(offsets[..., 1:]) + sizes.WARP_EPSILON
    travelled = functional.pad(steps.cumsum(-1), (1, 0))
    return travelled * (steps.shape[-1] / (travelled[..., -1:] + sizes.WARP_EPSILON))


def resample(feature: Tensor, offsets: Tensor) -> Tensor:
    """Read each slot's channels at the positions that its offsets give."""
    if suits(feature, feature.shape[-1]):
        return fused.Warp.apply(feature, offsets)
    return interpolate(feature.to(offsets.dtype), positions(offsets))


class SpectralWarp(nn.Module):
    """Equivariant, since the warp acts within one slot of one pixel. It starts as the identity."""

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

    def offsets(self, feature: Tensor) -> Tensor:
        """Compute the raw warp field, which has the feature's shape."""
        # Two linear maps in a row are one, and the 64-channel code is never built.
        code = group_pointwise(feature, torch.einsum("rj,jis->ris", self.rank.weight, self.latent.weight))
        # Positions reach 127, where bfloat16 cannot tell neighbouring channels apart.
        with torch.autocast(feature.device.type, enabled=False):
            return functional.linear(code + self.rank.bias, self.spectral_basis())

    def forward(self, feature: Tensor) -> Tensor:
        projected: Tensor = self.project(resample(feature, self.offsets(feature)))
        return projected
