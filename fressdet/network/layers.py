"""The group layers. With four slots, each is exactly equivariant to quarter turns, up to rounding."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from fressdet.model.architecture import BATCH_NORM_EPSILON, BATCH_NORM_MOMENTUM, LAYER_NORM_EPSILON, SLOTS
from fressdet.network.fused import chain
from fressdet.network.fused import functions as fused
from fressdet.network.fused.library import suits
from fressdet.network.rotation import rotations

Activation = Callable[[Tensor], Tensor]


def as_planes(feature: Tensor) -> Tensor:
    """Return a view in the axis order of PyTorch's spatial operators."""
    return feature.flatten(3).permute(0, 3, 1, 2)


def as_feature(planes: Tensor, slots: int) -> Tensor:
    return planes.permute(0, 2, 3, 1).unflatten(3, (slots, -1))


def group_pointwise(feature: Tensor, weight: Tensor) -> Tensor:
    """out[g, j] = sum over h, i of weight[j, i, (h - g) mod slots] * feature[h, i]."""
    if weight.shape[2] == SLOTS and suits(feature):
        return chain.run(feature, [chain.Link("pointwise", weight)])
    if torch.is_autocast_enabled(feature.device.type):
        dtype = torch.get_autocast_dtype(feature.device.type)
        feature, weight = feature.to(dtype), weight.to(dtype)  # before the weight grows fourfold
    slots, taps = weight.shape[2], weight.transpose(1, 2).contiguous()
    matrix = torch.cat([taps.roll(slot, 1) for slot in range(slots)]).flatten(1)
    return functional.linear(feature.flatten(-2), matrix).unflatten(-1, (slots, -1))


def uniform_weight(shape: tuple[int, ...], fan_in: int) -> nn.Parameter:
    return nn.Parameter(torch.empty(shape).uniform_(-1, 1) / math.sqrt(fan_in))


class ChannelNorm(nn.LayerNorm):
    """Layer norm over the channels, separately at each slot and pixel."""

    def __init__(self, width: int) -> None:
        super().__init__(width, LAYER_NORM_EPSILON)

    def forward(self, feature: Tensor) -> Tensor:
        if suits(feature, feature.shape[-1]):
            return fused.LayerNorm.apply(feature, self.weight, self.bias)
        return super().forward(feature)


class GroupBatchNorm(nn.Module):
    """Batch norm and then an activation. The slots share each channel's statistics and its affine pair."""

    running_mean: Tensor
    running_var: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(width))
        self.bias = nn.Parameter(torch.zeros(width))
        self.register_buffer("running_mean", torch.zeros(width))
        self.register_buffer("running_var", torch.ones(width))

    def forward(self, feature: Tensor, activation: Activation) -> Tensor:
        norm = self.for_kernels(feature, activation)
        if norm:
            return chain.run(feature, [chain.Link("identity", None, norm)])
        samples = feature.reshape(-1, feature.shape[-1])
        learning = self.training and len(samples) > 1  # one sample has no variance
        running = self.running_mean, self.running_var
        normalised = functional.batch_norm(
            samples, *running, self.weight, self.bias, learning, BATCH_NORM_MOMENTUM, BATCH_NORM_EPSILON
        )
        return activation(normalised.view(feature.shape))

    def for_kernels(self, feature: Tensor, activation: Activation) -> chain.Norm | None:
        """Describe this norm to the kernels, if they can take it on a feature with these pixels and slots."""
        is_known = activation in (functional.gelu, functional.silu)
        learning = self.training and feature.shape[:-1].numel() > 1
        if not (is_known and learning and suits(feature, feature.shape[3] * len(self.weight))):
            return None
        return chain.Norm(self.weight, self.bias, self.running_mean, self.running_var, activation is functional.gelu)


class GroupLayer(nn.Module):
    """A linear map with no bias. Given an activation, a batch norm and that activation follow it."""

    kernel: chain.Kernel | None = None  # the training kernel for this map, if there is one

    def __init__(self, shape: tuple[int, ...], activation: Activation | None) -> None:
        super().__init__()
        self.weight = uniform_weight(shape, math.prod(shape[1:]))
        self.activation = activation
        if activation:
            self.norm = GroupBatchNorm(shape[0])

    def finish(self, feature: Tensor) -> Tensor:
        return self.norm(feature, self.activation) if self.activation else feature

    def for_kernels(self, feature: Tensor) -> chain.Link | None:
        """Describe this layer to the kernels, if they can take it on a feature with these pixels and slots."""
        if self.kernel is None or feature.shape[3] != SLOTS or not suits(feature, SLOTS * len(self.weight)):
            return None
        if not self.activation:
            return chain.Link(self.kernel, self.weight)
        norm = self.norm.for_kernels(feature, self.activation)
        return chain.Link(self.kernel, self.weight, norm) if norm else None


def in_sequence(feature: Tensor, *layers: GroupLayer) -> Tensor:
    """Apply layers one after another. On the kernels, what passes between two of them is never stored activated."""
    links = [link for layer in layers if (link := layer.for_kernels(feature))]
    if len(links) == len(layers):
        return chain.run(feature, links)
    for layer in layers:
        feature = layer(feature)
    return feature


class Lift(GroupLayer):
    """From an image (batch, bands, rows, cols) to a feature (batch, rows / 4, cols / 4, slot, width).

    Each slot correlates the image with one 4x4 kernel, turned for that slot (the paper's Eq. 3). Batch norm and SiLU
    follow. Sizes must be multiples of 4.
    """

    def __init__(self, bands: int, width: int, slots: int) -> None:
        super().__init__((width, bands, 4, 4), functional.silu)
        self.slots = slots

    def forward(self, image: Tensor) -> Tensor:
        patches = image.unfold(2, 4, 4).unfold(3, 4, 4).permute(0, 2, 3, 1, 4, 5).flatten(3)
        lifted = functional.linear(patches, rotations(self.weight, self.slots).flatten(0, 1).flatten(1))
        return self.finish(lifted.unflatten(3, (self.slots, -1)))


class GroupPointwise(GroupLayer):
    """From (batch, rows, cols, slot, width) to `out` channels (the paper's Eq. 6).

    It mixes channels and slots, with weights that depend only on the offset between two slots.
    """

    kernel = "pointwise"

    def __init__(self, width: int, out: int, slots: int, activation: Activation | None = None) -> None:
        super().__init__((out, width, slots), activation)

    def forward(self, feature: Tensor) -> Tensor:
        if link := self.for_kernels(feature):
            return chain.run(feature, [link])
        if feature.shape[-2] == 1:  # the same in every slot, and so is the result
            return self.finish(functional.linear(feature, self.weight.sum(2)))
        return self.finish(group_pointwise(feature, self.weight))


class GroupDepthwise(GroupLayer):
    """Filters each channel of a feature with its own kernel, turned for each slot (the paper's Eq. 5).

    Size 3 keeps the map's size. Size 2 halves it, and is equivariant on even sizes only.
    """

    def __init__(self, width: int, size: int, activation: Activation | None = None) -> None:
        super().__init__((width, size, size), activation)
        self.stride, self.padding = (1, 1) if size == 3 else (2, 0)
        self.kernel = "depthwise" if size == 3 else None

    def forward(self, feature: Tensor) -> Tensor:
        if link := self.for_kernels(feature):
            return chain.run(feature, [link])
        slots = feature.shape[3]
        kernel = rotations(self.weight, slots).flatten(0, 1)[:, None]
        planes = functional.conv2d(as_planes(feature), kernel, None, self.stride, self.padding, groups=len(kernel))
        return self.finish(as_feature(planes, slots))


class GroupUpsample(GroupLayer):
    """From (batch, rows, cols, slot, width) to (batch, 2 * rows, 2 * cols, slot, out).

    It is a 2x2 transposed convolution of stride 2 within each slot, whose kernel is turned for that slot.
    """

    def __init__(self, width: int, out: int) -> None:
        super().__init__((out, width, 2, 2), None)

    def forward(self, feature: Tensor) -> Tensor:
        cells = torch.einsum("nyxgi,gjiab->nyaxbgj", feature, rotations(self.weight, feature.shape[3]))
        return cells.flatten(3, 4).flatten(1, 2)
