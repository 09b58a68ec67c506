"""ReCoW with another grid, routing rule, set of branches or fusion. Equivariant as the default is."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from fressdet.model.architecture import WINDOW, Architecture
from fressdet.network import routing
from fressdet.network.layers import GroupDepthwise, GroupPointwise


class VariantWeighting(nn.Module):
    """ReCoW as the paper's ablations change it. It keeps the shape (batch, rows, cols, slot, width).

        S   = pointwise(the slots' mean, routed within its window)       as the paper's Eqs. 10 and 11, or hard
        T   = depthwise(x, routed within its window)                     as Eqs. 12 and 13, or soft
        out = x * (1 + gate(S, T))                                       as Eqs. 14 and 15, or another fusion

    Every fusion gives a gate in [0, 1]. With one branch, the gate is that branch's sigmoid.
    """

    def __init__(self, width: int, architecture: Architecture) -> None:
        super().__init__()
        self.architecture, slots = architecture, architecture.group
        self.log_tau, self.log_gamma, self.log_kappa = (nn.Parameter(torch.zeros(1)) for _ in range(3))
        if architecture.branches != "spatial":
            self.spectral = GroupPointwise(width, width, slots, functional.silu)
        if architecture.branches != "spectral":
            self.spatial = GroupDepthwise(width, 3, functional.silu)
        if architecture.branches == "both" and architecture.fusion == "concat":
            self.join = GroupPointwise(2 * width, width, slots)
        if architecture.branches == "both" and architecture.fusion == "softmax":
            self.vote = nn.Linear(2 * width, 2)

    def _pool(self, windows: Tensor) -> Tensor:
        return (
            functional.adaptive_avg_pool2d(windows.mT.unflatten(2, (WINDOW, WINDOW)), self.architecture.grid)
            .flatten(2)
            .mT
        )

    def _hard_spectral(self, descriptor: Tensor, tau: Tensor) -> Tensor:
        """Replace each pixel by the prototype with the greatest cosine, scaled by its lead over the second."""
        pixels = routing.to_windows(descriptor)
        prototypes = self._pool(pixels)
        best = torch.exp(2 * (routing.direction(pixels) @ routing.direction(prototypes).mT - 1)).topk(2)
        winner = prototypes.gather(1, best.indices[..., :1].expand_as(pixels))
        confidence = torch.sigmoid(tau * (best.values[..., :1] - best.values[..., 1:]))
        return routing.from_windows(winner * confidence, *descriptor.shape[1:3])

    def _soft_spatial_weights(self, score: Tensor, gamma: Tensor) -> Tensor:
        """Return weights (windows, pixels, pixels) that give each pixel a softmax blend of the cells' means.

        The logits are the cosines of the scores. For scalars, that is the product of their signs.
        """
        scores, real = routing.to_windows(score), routing.to_windows(torch.ones_like(score))
        members = self._pool(torch.diag_embed(real[..., 0]))
        shares = members.sum(-1, keepdim=True)
        logits = (gamma * scores.sign() * self._pool(scores).sign().mT).masked_fill(shares.mT == 0, -torch.inf)
        return logits.softmax(-1) @ (members / shares.clamp(min=1e-6))

    def _branches(self, feature: Tensor) -> list[Tensor]:
        choice = self.architecture
        tau, gamma, kappa = map(routing.learned_scalar, (self.log_tau, self.log_gamma, self.log_kappa))
        with torch.autocast(feature.device.type, enabled=False):
            descriptor = feature.mean(3).to(tau.dtype)
            score = descriptor.detach().mean(3, keepdim=True)
            if choice.spectral_routing == "soft":
                rebuilt = routing.soft_routing(descriptor, tau, self._pool)
            else:
                rebuilt = self._hard_spectral(descriptor, tau)
            if choice.spatial_routing == "hard":
                weights = routing.hard_routing_weights(score, gamma, kappa, self._pool)
            else:
                weights = self._soft_spatial_weights(score, gamma)
        branches = []
        if choice.branches != "spatial":
            branches.append(self.spectral(rebuilt[:, :, :, None]).expand_as(feature))
        if choice.branches != "spectral":
            branches.append(self.spatial(routing.mix_within_windows(weights, feature)))
        return branches

    def _gate(self, spectral: Tensor, spatial: Tensor) -> Tensor:
        means = spectral.mean(3, keepdim=True), spatial.mean(3, keepdim=True)
        match self.architecture.fusion:
            case "add":
                return torch.sigmoid(spectral + spatial)
            case "concat":
                return torch.sigmoid(self.join(torch.cat([spectral, spatial], -1)))
            case "softmax":
                shares = self.vote(torch.cat(means, -1)).softmax(-1)
                return torch.sigmoid(shares[..., :1] * spectral + shares[..., 1:] * spatial)
        return routing.agreement(*means) * torch.sigmoid(spectral + spatial)

    def forward(self, feature: Tensor) -> Tensor:
        branches = self._branches(feature)
        return feature * (1 + (self._gate(*branches) if len(branches) == 2 else branches[0].sigmoid()))
