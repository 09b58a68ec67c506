"""The processes of one run: one alone, or those that `torchrun` started."""

import os
from collections.abc import Sequence
from datetime import timedelta

import torch
from torch import Tensor, distributed

from fressdet.errors import UsageError
from fressdet.host.threads import usable_cpus
from fressdet.runtime.devices import parse_device
from fressdet.spelling import option

_LONGEST_VALIDATION = timedelta(hours=6)  # the others wait while the leader validates


class ProcessGroup:
    """Each process draws its own batch, and the leader alone validates and writes."""

    def __init__(self, device: str | None = None, threads: int | None = None) -> None:
        self.rank, self.size = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        gpu = parse_device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
        if gpu is not None:
            gpu += int(os.environ.get("LOCAL_RANK", 0))
            if gpu >= torch.cuda.device_count():
                raise UsageError(
                    f"PyTorch sees {torch.cuda.device_count()} GPUs, and GPU {gpu} was asked for; "
                    f"install its CUDA build, or use {option('device', 'cpu')}"
                )
            torch.cuda.set_device(gpu)
        self.device = torch.device("cpu") if gpu is None else torch.device("cuda", gpu)
        self.cores = threads or max(usable_cpus() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 1)
        torch.set_num_threads(threads or min(torch.get_num_threads(), usable_cpus()))
        if self.size > 1 and not distributed.is_initialized():
            distributed.init_process_group("gloo" if gpu is None else "nccl", timeout=_LONGEST_VALIDATION)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def average(self, tensors: Sequence[Tensor]) -> None:
        """In place, in one exchange."""
        if self.size > 1:
            flat = torch.cat([tensor.flatten() for tensor in tensors]) / self.size
            distributed.all_reduce(flat)
            for tensor, part in zip(tensors, flat.split([tensor.numel() for tensor in tensors]), strict=True):
                tensor.copy_(part.view(tensor.shape))

    def agree(self, value: float) -> float:
        """The leader's value, so that clocks cannot make the processes take different numbers of steps."""
        if self.size == 1:
            return value
        shared = torch.tensor([value], dtype=torch.float64, device=self.device)
        distributed.broadcast(shared, 0)
        return float(shared)

    def close(self) -> None:
        if self.size > 1:
            distributed.destroy_process_group()
