"""SpeIW, the spectral implicit warp: a learned, order-preserving resampling of the channels."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from fressdet.model import architecture as sizes
from fressdet.network.layers import GroupPointwise, group_pointwise


def interpolate(feature: Tensor, position: Tensor) -> Tensor:
    """Read the channels at fractional positions, from 0 to the last channel."""
    below = position.detach().nan_to_num().clamp(0, feature.shape[-1] - 2).long()
    return torch.lerp(feature.gather(-1, below), feature.gather(-1, below + 1), position - below)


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

    def positions(self, feature: Tensor) -> Tensor:
        """Where each channel is read. They rise, since their steps are a softplus."""
        # Two linear maps in a row are one, and the 64-channel code is never built.
        code = group_pointwise(feature, torch.einsum("rj,jis->ris", self.rank.weight, self.latent.weight))
        # Positions reach 127, where bfloat16 cannot tell neighbouring channels apart.
        with torch.autocast(feature.device.type, enabled=False):
            offsets = functional.linear(code + self.rank.bias, self.spectral_basis()[1:])
            travelled = functional.pad((functional.softplus(offsets) + sizes.WARP_EPSILON).cumsum(-1), (1, 0))
            return travelled * (offsets.shape[-1] / (travelled[..., -1:] + sizes.WARP_EPSILON))

    def forward(self, feature: Tensor) -> Tensor:
        position = self.positions(feature)
        projected: Tensor = self.project(interpolate(feature.to(position.dtype), position))
        return projected
