"""What the graph, the plugins and the tests must agree on: names, sources and launch geometry.

A kernel's arguments are its input tensors, then its int32 scalars, then its output.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

NAMESPACE = "fressdet"
THREADS = 128  # a multiple of every stage's width
_WINDOW = 4  # kSide in hard_routing.cu
SOURCES = Path(__file__).parent / "cuda"

# What TensorRT's parser needs on a node to prefer the ahead-of-time plugin to the function body.
NODE_ATTRIBUTES = {"plugin_namespace": NAMESPACE, "plugin_version": "1", "aot": 1}


class Launch(NamedTuple):
    """Integers, or TensorRT's symbolic ones."""

    blocks: Any
    scalars: tuple[Any, ...]


class Kernel(NamedTuple):
    name: str
    launch: Callable[[Sequence[Any]], Launch]  # from the feature's shape

    @property
    def source(self) -> Path:
        return SOURCES / f"{self.name}.cu"


def _warp_launch(shape: Sequence[Any]) -> Launch:
    batch, rows, cols, slots, width = shape
    channel_rows = batch * rows * cols * slots
    return Launch((channel_rows * width + (THREADS - 1)) // THREADS, (channel_rows, width))


def _routing_launch(shape: Sequence[Any]) -> Launch:
    batch, rows, cols, slots, width = shape
    windows_down, windows_across = ((size + (_WINDOW - 1)) // _WINDOW for size in (rows, cols))
    return Launch(batch * windows_down * windows_across, (rows, cols, slots * width))


PLUGIN_OPS = {
    "SpectralWarp": Kernel("spectral_warp", _warp_launch),
    "HardRouting": Kernel("hard_routing", _routing_launch),
}


def definitions(half: bool) -> list[str]:
    """Return the compiler's flags that `element.cuh` reads."""
    return [f"-DFRESSDET_HALF={int(half)}", f"-DFRESSDET_THREADS={THREADS}"]
