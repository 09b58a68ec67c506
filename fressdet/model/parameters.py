"""The name and shape of each weight of the network that exports, to check a checkpoint without PyTorch."""

from itertools import pairwise

from fressdet.model import architecture as sizes
from fressdet.model.architecture import SLOTS, Architecture

Shapes = dict[str, tuple[int, ...]]


def weight_shapes(architecture: Architecture, bands: int, classes: int) -> Shapes:
    widths = architecture.widths
    first, last = widths.stages[0], widths.stages[-1]
    shapes: Shapes = {"backbone.lift.weight": (first, bands, 4, 4), **_batch_norm("backbone.lift", first)}
    for index, width in enumerate(widths.stages):
        shapes |= _stage(f"backbone.stages.{index}", width, widths.hidden[index], architecture.frequencies)
    for index, width in enumerate(widths.stages[:-1]):
        shapes |= _pointwise(f"backbone.merges.{index}.pool_first", width, width)
        shapes |= _pointwise(f"backbone.merges.{index}.pool_last", width, width)
    shapes |= _pointwise("backbone.pyramid.project", last, last)
    for index, width in enumerate((last, widths.fusions[0])):
        shapes[f"ups.{index}.weight"] = (widths.ups[index], width, 2, 2)
    for index, width in enumerate(widths.fusions):
        shapes |= {f"recows.{index}.log_{name}": (1,) for name in ("tau", "gamma", "kappa")}
        shapes |= _pointwise(f"recows.{index}.spectral", width, width)
        shapes |= _depthwise(f"recows.{index}.spatial", width)
    for index, (width, out) in enumerate(zip(widths.levels[:2], widths.downs, strict=True)):
        shapes[f"downs.{index}.shrink.weight"] = (width, 2, 2)
        shapes |= _pointwise(f"downs.{index}.project", width, out)
    for level in range(len(widths.levels)):
        shapes |= _head(f"heads.{level}", level, widths, classes)
    return shapes


def _batch_norm(name: str, width: int) -> Shapes:
    return {f"{name}.norm.{part}": (width,) for part in ("weight", "bias", "running_mean", "running_var")}


def _pointwise(name: str, width: int, out: int) -> Shapes:
    return {f"{name}.weight": (out, width, SLOTS), **_batch_norm(name, out)}


def _depthwise(name: str, width: int) -> Shapes:
    return {f"{name}.weight": (width, 3, 3), **_batch_norm(name, width)}


def _linear(name: str, width: int, out: int) -> Shapes:
    return {f"{name}.weight": (out, width), f"{name}.bias": (out,)}


def _stage(name: str, width: int, hidden: int, frequencies: int) -> Shapes:
    shapes: Shapes = {
        f"{name}.{norm}.{part}": (width,) for norm in ("warp_norm", "mlp_norm") for part in ("weight", "bias")
    }
    shapes[f"{name}.warp.latent.weight"] = (sizes.LATENT_WIDTH, width, SLOTS)
    shapes |= _linear(f"{name}.warp.rank", sizes.LATENT_WIDTH, sizes.WARP_RANK)
    basis = (1 + 2 * frequencies, *[sizes.BASIS_WIDTH] * (sizes.BASIS_DEPTH - 1), sizes.WARP_RANK)
    for layer, (before, after) in enumerate(pairwise(basis)):
        shapes |= _linear(f"{name}.warp.basis.{layer}", before, after)
    shapes[f"{name}.warp.project.weight"] = (width, width, SLOTS)
    shapes |= _pointwise(f"{name}.expand", width, hidden)
    shapes |= _depthwise(f"{name}.filter", hidden)
    return shapes | _pointwise(f"{name}.reduce", hidden, width)


def _head(name: str, level: int, widths: sizes.Widths, classes: int) -> Shapes:
    hidden = {
        "class": widths.class_branch[level],
        "box": widths.box_branch[level],
        "angle": widths.angle_branch[level],
    }
    shapes: Shapes = {}
    for branch, out in hidden.items():
        for block, before in enumerate((widths.levels[level], out)):
            shapes[f"{name}.{branch}_blocks.{block}.mix.weight"] = (out, before, SLOTS)
            shapes |= _depthwise(f"{name}.{branch}_blocks.{block}.filter", out)
    shapes |= _linear(f"{name}.class_readout", hidden["class"], classes)
    shapes |= _linear(f"{name}.angle_readout", hidden["angle"], 1)
    shapes[f"{name}.box_readout.weight"] = (SLOTS, sizes.SIDE_BINS, hidden["box"])
    shapes[f"{name}.box_readout.bias"] = (sizes.SIDE_BINS,)
    return shapes
