"""What the paper puts in SpeIW's place: nothing, or a deformable convolution along the channels."""

import torch
from torch import Tensor, nn

from fressdet.network.layers import GroupDepthwise, GroupPointwise
from fressdet.network.warp import interpolate

_STENCIL = (-1.0, 0.0, 1.0)


class Nothing(nn.Module):
    """A residual branch that adds zero."""

    def forward(self, feature: Tensor) -> Tensor:
        return feature.new_zeros(())


def _predictor(width: int, slots: int) -> nn.Sequential:
    """One number for each stencil point of each channel. It starts at zero."""
    mix = GroupPointwise(width, len(_STENCIL) * width, slots)
    nn.init.zeros_(mix.weight)
    return nn.Sequential(GroupDepthwise(width, 3), mix)


class SpectralDeformable(nn.Module):
    """Equivariant as SpeIW is, but each channel moves by itself, so their order can break."""

    def __init__(self, width: int, slots: int, kind: str) -> None:
        super().__init__()
        self.kind = kind
        self.offsets = _predictor(width, slots)
        if kind != "dcn":
            self.strengths = _predictor(width, slots)
        if kind in ("dcn", "dcnv2"):
            self.taps = nn.Parameter(torch.tensor([0.25, 0.5, 0.25]))
        self.project = GroupPointwise(width, width, slots)

    def _weights(self, feature: Tensor) -> Tensor:
        if self.kind == "dcn":
            return self.taps
        logits: Tensor = self.strengths(feature).unflatten(-1, (-1, len(_STENCIL)))
        if self.kind == "dcnv2":
            return self.taps * logits.sigmoid()
        # Without its offset, the unconstrained form would start at zero and give the offsets no gradient.
        return logits.softmax(-1) if self.kind == "dcnv3" else logits + 1 / len(_STENCIL)

    def forward(self, feature: Tensor) -> Tensor:
        width = feature.shape[-1]
        anchors = (torch.arange(width)[:, None] + torch.tensor(_STENCIL)).flatten().to(feature.device)
        position = (anchors + self.offsets(feature)).clamp(0, width - 1)
        sampled = interpolate(feature.to(position.dtype), position).unflatten(-1, (width, -1))
        projected: Tensor = self.project((sampled * self._weights(feature)).sum(-1))
        return projected
