"""The whole network: the backbone, a two-way pyramid with ReCoW at each fusion, and the oriented head."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from fressdet.model.checkpoint import Weights
from fressdet.model.decode import Prediction
from fressdet.model.spec import ModelSpec
from fressdet.network.backbone import Backbone
from fressdet.network.head import Logits, OrientedHead
from fressdet.network.layers import GroupDepthwise, GroupPointwise, GroupUpsample
from fressdet.network.routing import ConsistencyWeighting


class Downsample(nn.Module):
    """From (batch, rows, cols, slot, width) to (batch, rows / 2, cols / 2, slot, out).

    A 2x2 depthwise filter of stride 2 is followed by a pointwise layer, batch norm and SiLU (the paper's Eqs. 5 and 6).
    """

    def __init__(self, width: int, out: int, slots: int) -> None:
        super().__init__()
        self.shrink = GroupDepthwise(width, 2)
        self.project = GroupPointwise(width, out, slots, functional.silu)

    def forward(self, feature: Tensor) -> Tensor:
        projected: Tensor = self.project(self.shrink(feature))
        return projected


class FressDet(nn.Module):
    """From raw pixels (batch, bands, rows, cols) to the logits of every anchor.

        c3, c4, c5 = backbone(standardised pixels)       at strides 8, 16 and 32
        middle     = ReCoW(concat(up(c5), c4))
        p3         = ReCoW(concat(up(middle), c3))
        p4         = ReCoW(concat(down(p3), middle))
        p5         = ReCoW(concat(down(p4), c5))
        logits     = a head on each of p3, p4 and p5

    Sizes must be multiples of 32. With multiples of 64 it is equivariant to quarter turns (the paper's Eq. 1).
    """

    mean: Tensor
    deviation: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec
        widths, slots = spec.architecture.widths, spec.architecture.group
        statistics = torch.tensor([(band.mean, band.deviation) for band in spec.bands], dtype=torch.float32)
        self.register_buffer("mean", statistics[:, 0, None, None], persistent=False)
        self.register_buffer("deviation", statistics[:, 1, None, None], persistent=False)

        self.backbone: nn.Module = Backbone(len(spec.bands), spec.architecture)
        self.ups = nn.ModuleList(
            [GroupUpsample(widths.stages[-1], widths.ups[0]), GroupUpsample(widths.fusions[0], widths.ups[1])]
        )
        self.downs = nn.ModuleList(
            Downsample(widths.levels[level], out, slots) for level, out in enumerate(widths.downs)
        )
        self.recows = nn.ModuleList(ConsistencyWeighting(width, slots) for width in widths.fusions)
        self.heads = nn.ModuleList(
            OrientedHead(level, width, widths, len(spec.classes), slots) for level, width in enumerate(widths.levels)
        )

    def forward(self, pixels: Tensor) -> Logits:
        *_, c3, c4, c5 = self.backbone((pixels - self.mean) / self.deviation)

        middle = self.recows[0](torch.cat([self.ups[0](c5), c4], -1))
        p3 = self.recows[1](torch.cat([self.ups[1](middle), c3], -1))
        p4 = self.recows[2](torch.cat([self.downs[0](p3), middle], -1))
        p5 = self.recows[3](torch.cat([self.downs[1](p4), c5], -1))

        levels = [head(feature) for head, feature in zip(self.heads, (p3, p4, p5), strict=True)]
        return Logits(*(torch.cat(parts, 1) for parts in zip(*levels, strict=True)))

    @torch.no_grad()
    def run(self, pixels: NDArray[np.float32], threshold: float = 0.0) -> Prediction:
        """Predict as a `Runner` does, so that validation goes through the same pipeline as detection."""
        logits: Logits = self(torch.from_numpy(pixels).to(self.mean.device))
        return Prediction(*(part.cpu().numpy() for part in (logits.classes.sigmoid(), logits.sides(), logits.angles)))

    def weights(self) -> Weights:
        return {name: value.cpu().numpy().copy() for name, value in self.state_dict().items()}
