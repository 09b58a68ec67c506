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
    """Build the layers that give a number for each stencil point of each channel. Their output starts at zero."""
    mix = GroupPointwise(width, len(_STENCIL) * width, slots)
    nn.init.zeros_(mix.weight)
    return nn.Sequential(GroupDepthwise(width, 3), mix)


class SpectralDeformable(nn.Module):
    """RE-DCN, a deformable convolution along the channels. It keeps the shape (batch, rows, cols, slot, width).

        offsets   = pointwise(depthwise(x))                 (..., width, 3); Eq. 27 of the paper's supplement
        positions = channel + (-1, 0, 1) + offsets          Eq. 28
        out       = project(sum of weights * x, read at the positions)          Eqs. 29 and 30

    `kind` chooses the three weights. They are learned constants in dcn (Eq. 31), and those times a predicted sigmoid
    in dcnv2 (Eq. 32). They are a predicted softmax in dcnv3 (Eq. 33), and predicted freely in dcnv4 (Eq. 34).

    It is equivariant, as SpeIW is. But each channel moves by itself, so the channels can change their order.
    """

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
        # The logits start at zero. With no third added, so would dcnv4's weights, and the offsets would never learn.
        return logits.softmax(-1) if self.kind == "dcnv3" else logits + 1 / len(_STENCIL)

    def forward(self, feature: Tensor) -> Tensor:
        width = feature.shape[-1]
        anchors = (torch.arange(width)[:, None] + torch.tensor(_STENCIL)).flatten().to(feature.device)
        position = (anchors + self.offsets(feature)).clamp(0, width - 1)
        sampled = interpolate(feature.to(position.dtype), position).unflatten(-1, (width, -1))
        projected: Tensor = self.project((sampled * self._weights(feature)).sum(-1))
        return projected
