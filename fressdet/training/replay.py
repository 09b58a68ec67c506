"""Replays the network's two passes as CUDA graphs, since launching its thousands of small kernels takes the longest."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fressdet.network.fressdet import FressDet
from fressdet.network.head import Logits

_MOST_SHAPES = 8  # a recipe has a few sizes of crop, where whole images may have any number


class Replay:
    """Call it as the network, run the loss's backward pass, and then `finish`. The graphs share their memory."""

    def __init__(self, network: FressDet) -> None:
        self._network, self._pool, self._stream = network, torch.cuda.graph_pool_handle(), torch.cuda.Stream()
        self._recorded: dict[torch.Size, _Passes] = {}
        self._current: _Passes | None = None

    def __call__(self, pixels: Tensor) -> Logits:
        if pixels.shape not in self._recorded and len(self._recorded) < _MOST_SHAPES:
            self._recorded[pixels.shape] = _Passes(self._network, pixels, self._pool, self._stream)
        self._current = self._recorded.get(pixels.shape)
        return self._current.forward(pixels) if self._current else self._network(pixels)

    def finish(self) -> None:
        """Carry the logits' gradients on to the parameters."""
        if self._current:
            self._current.backward()


class _Passes:
    """The graphs of one shape. They read and write the same tensors at every replay."""

    def __init__(self, network: FressDet, pixels: Tensor, pool: Any, stream: torch.cuda.Stream) -> None:
        self._parameters, self._pixels = list(network.parameters()), pixels.clone()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):  # the libraries set themselves up in a first run, which cannot be recorded
            logits = network(self._pixels)
            self._slopes = [torch.zeros_like(part) for part in logits]
            self._gradients_from(logits)
        self._forward, self._backward = torch.cuda.CUDAGraph(), torch.cuda.CUDAGraph()
        # Another thread may use the GPU meanwhile, as NCCL's does.
        with torch.cuda.graph(self._forward, pool, stream, "thread_local"):
            logits = network(self._pixels)
        with torch.cuda.graph(self._backward, pool, stream, "thread_local"):
            self._gradients = self._gradients_from(logits)
        self._logits = Logits(*(part.detach().requires_grad_() for part in logits))

    def forward(self, pixels: Tensor) -> Logits:
        self._pixels.copy_(pixels)
        self._forward.replay()
        return self._logits

    def backward(self) -> None:
        for slope, part in zip(self._slopes, self._logits, strict=True):
            slope.copy_(torch.zeros_like(slope) if part.grad is None else part.grad)
            part.grad = None
        self._backward.replay()
        for parameter, gradient in zip(self._parameters, self._gradients, strict=True):
            parameter.grad = gradient

    def _gradients_from(self, logits: Sequence[Tensor]) -> list[Tensor | None]:
        with torch.autocast("cuda", enabled=False):
            gradients = torch.autograd.grad(logits, self._parameters, self._slopes, allow_unused=True)
        return [None if gradient is None else gradient.contiguous() for gradient in gradients]
