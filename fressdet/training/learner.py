"""One optimisation step, and all the state that the next one needs."""

import copy
import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fressdet.data.recipe import Recipe
from fressdet.host.allocator import keep_freed_memory
from fressdet.model.parameters import Weights
from fressdet.network.fressdet import FressDet
from fressdet.network.fused.library import best_build, native_kernels
from fressdet.network.layers import GroupPointwise, GroupUpsample
from fressdet.training.batch import Batch
from fressdet.training.distributed import ProcessGroup
from fressdet.training.loss import Loss, detection_loss
from fressdet.training.muon import Muon

_WARMUP_MOMENTUM = 0.8
_WARMUP_BIAS_FACTOR = 10.0  # the paper's biases start at 0.1, for a rate of 0.01
# Seven layers in a row steer the warp. At the full rate their product runs away, and the warp scrambles its input.
_STEERING = (".warp.latent.", ".warp.rank.", ".warp.basis.")
_FROZEN_STRIDE = 8
_GRADIENT_CEILING = 10.0
_AVERAGE_DECAY = 0.9999
_AVERAGE_SHARE = 0.05  # the average looks back over about this share of the steps so far


def mixed_precision(device: torch.device) -> torch.dtype | None:
    """bfloat16 where the hardware has it. It keeps float32's range, so the loss needs no scaling."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else None
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else None


class Learner:
    """A network in training, its optimisers, and an exponential moving average of its weights."""

    def __init__(self, network: FressDet, recipe: Recipe, processes: ProcessGroup) -> None:
        device = processes.device
        self.network = network.to(device).train()
        self.average = copy.deepcopy(self.network).eval().requires_grad_(False)
        self.device, self._recipe, self._processes = device, recipe, processes
        self.kernels = best_build() if device.type == "cpu" else None
        # The kernels' float32 is faster than PyTorch's bfloat16, but they do little for another group or backbone.
        is_on_kernels = self.kernels and not {"group", "backbone"} & network.spec.architecture.variations.keys()
        self.precision = None if is_on_kernels else mixed_precision(device)
        if device.type == "cpu":
            keep_freed_memory(self)
        # Walking the modules for these would cost every step several milliseconds.
        self._parameters = list(self.network.parameters())
        self._current, self._averaged = (list(model.state_dict().values()) for model in (self.network, self.average))
        self._optimisers = _optimisers(self.network, recipe)

    def hold_steady(self) -> None:
        """Keep what the network knows: batch norm keeps its statistics, no weight decays, and no bias starts fast.

        The first layers are frozen, since every class rests on them, and a new one needs little change there.
        """
        self.network.eval()
        backbone = self.network.spec.architecture.layout.named("backbone.")
        first = tuple(f"{layer.name}." for layer in backbone if layer.stride <= _FROZEN_STRIDE)
        for name, parameter in self.network.named_parameters():
            if name.startswith(first):
                parameter.requires_grad_(False)
        for group in (group for optimiser in self._optimisers for group in optimiser.param_groups):
            group.update(start=0.0, weight_decay=0.0)

    def schedule(self, progress: float, warmth: float) -> float:
        """Set the rates, given the shares of the run and of the warm-up that are done. Returns the main one."""
        recipe = self._recipe
        rate = float(np.interp(progress, (0, 1), (recipe.learning_rate, recipe.final_learning_rate)))
        momentum = float(np.interp(warmth, (0, 1), (_WARMUP_MOMENTUM, recipe.momentum)))
        for group in (group for optimiser in self._optimisers for group in optimiser.param_groups):
            group["lr"] = group["share"] * float(np.interp(warmth, (0, 1), (group["start"], rate)))
            group["betas"] = (momentum, 0.999)
        return rate * min(warmth, 1)

    def learn(self, batch: Batch, step: int) -> Loss:
        """Take one step. Raises `FloatingPointError`, with no weight updated, if the loss is not finite."""
        batch = Batch(*(part.to(self.device) for part in batch))
        autocast = torch.autocast(self.device.type, self.precision, enabled=self.precision is not None)
        with autocast, native_kernels(self.kernels):
            logits = self.network(batch.pixels)
        loss = detection_loss(logits, batch, self.network.spec.architecture, self._recipe)
        for optimiser in self._optimisers:
            optimiser.zero_grad()
        loss.terms.sum().backward()
        gradients = [parameter.grad for parameter in self._parameters if parameter.grad is not None]
        self._processes.average(gradients)
        norm = float(torch.stack(torch._foreach_norm(gradients)).norm())
        if not math.isfinite(norm):  # after the averaging, so that every process stops together
            raise FloatingPointError
        if norm > _GRADIENT_CEILING:
            torch._foreach_mul_(gradients, _GRADIENT_CEILING / norm)
        with native_kernels(self.kernels):
            for optimiser in self._optimisers:
                optimiser.step()
        share = max(1 / (1 + _AVERAGE_SHARE * step), 1 - _AVERAGE_DECAY)
        torch._foreach_lerp_(self._averaged, self._current, share)
        return loss._replace(terms=loss.terms.detach())

    def state(self) -> Weights:
        """What resuming needs beside the average, which is the checkpoint's own weights."""
        tensors = {f"network/{name}": value for name, value in self.network.weights().items()}
        for name, parameter in self.network.named_parameters():
            for key, value in self._optimiser_of(parameter).state.get(parameter, {}).items():
                tensors[f"{key}/{name}"] = value.cpu().numpy()
        return tensors

    def restore(self, tensors: Weights) -> None:
        self.network.load_state_dict(
            {name: torch.tensor(tensors[f"network/{name}"]) for name in self.network.state_dict()}
        )
        for name, parameter in self.network.named_parameters():
            self._optimiser_of(parameter).state[parameter] = {
                key: torch.tensor(tensors[f"{key}/{name}"], device=self.device)
                for key in ("step", "exp_avg", "exp_avg_sq")
                if f"{key}/{name}" in tensors
            }

    def _optimiser_of(self, parameter: Tensor) -> torch.optim.Optimizer:
        return next(
            optimiser
            for optimiser in self._optimisers
            if any(parameter is own for group in optimiser.param_groups for own in group["params"])
        )


def _optimisers(network: FressDet, recipe: Recipe) -> list[torch.optim.Optimizer]:
    """Each group has a `share` of the learning rate, and the rate at which its warm-up will `start`."""
    mixers = {id(layer.weight) for layer in network.modules() if isinstance(layer, GroupPointwise | GroupUpsample)}
    by_role, for_muon = defaultdict(list), []
    for name, parameter in network.named_parameters():
        steers = any(part in name for part in _STEERING)
        if recipe.optimiser == "muon" and id(parameter) in mixers and not steers:
            for_muon.append(parameter)
        else:
            by_role[name.endswith("bias"), parameter.ndim > 1, steers].append(parameter)
    groups: list[dict[str, Any]] = [
        {
            "params": parameters,
            "weight_decay": recipe.weight_decay * is_kernel,
            "share": recipe.warp_rate if steers else 1.0,
            "start": _WARMUP_BIAS_FACTOR * recipe.learning_rate * is_bias,
        }
        for (is_bias, is_kernel, steers), parameters in by_role.items()
    ]
    optimisers: list[torch.optim.Optimizer] = [torch.optim.AdamW(groups, fused=True)]
    if for_muon:
        optimisers.append(Muon(for_muon, recipe.weight_decay))
        optimisers[-1].param_groups[0].update(share=1.0, start=0.0)
    return optimisers
