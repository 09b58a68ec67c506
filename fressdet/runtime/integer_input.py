"""Graphs that take integer pixels, which are a quarter or a half of the bytes that float32 ones take.

Padding and nodata stand for each band's `fill`, which is a fraction. So such a graph has a second input, `valid`, with
one byte for each pixel:

- 0: the pixel is padding or nodata, and the image may hold anything there.
- 1 or 255: the pixel is data.
- 2 to 254: only some bands have no data. The image holds this same number in those bands, and in no other.
"""

import json
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fressdet.errors import InputError
from fressdet.model.spec import METADATA_KEY
from fressdet.runtime.exported import IMAGE_INPUT

VALID_INPUT = "valid"
FILLED_PIXELS = "pixels"  # the float32 image inside the graph, and the scope of the nodes that make it
GAP_MARKERS = range(2, 255)

Size = int | str  # a graph's free sizes have names


class Intake(NamedTuple):
    """How a graph takes its pixels."""

    pixel_type: str = "float32"
    for_tensorrt: bool = False

    @property
    def is_integer(self) -> bool:
        return self.pixel_type != "float32"

    @property
    def in_bytes(self) -> bool:
        """Whether each value is a pair of bytes, the low one first. TensorRT has no 16-bit integers."""
        return self.for_tensorrt and self.pixel_type == "uint16"

    def inputs(self, batch: Size, bands: Size, rows: Size, cols: Size) -> dict[str, tuple[tuple[Any, ...], str]]:
        """Return the shape and the type of each input, by name."""
        shape = (batch, bands, rows, cols)
        image = ((*shape, 2), "uint8") if self.in_bytes else (shape, self.pixel_type)
        return {IMAGE_INPUT: image} | ({VALID_INPUT: ((batch, rows, cols), "uint8")} if self.is_integer else {})

    def feeds(self, pixels: NDArray[Any], marks: NDArray[np.uint8]) -> dict[str, NDArray[Any]]:
        """Return an integer graph's inputs, from what `as_integers` gave."""
        image = np.ascontiguousarray(pixels)
        return {IMAGE_INPUT: image[..., None].view(np.uint8) if self.in_bytes else image, VALID_INPUT: marks}


class UnfitPixelsError(InputError):
    """Pixels would change on their way into a graph that takes integers."""


def as_integers(
    pixels: NDArray[Any], valid: NDArray[np.bool_], fill: Sequence[float], pixel_type: str, name: str
) -> tuple[NDArray[Any], NDArray[np.uint8]]:
    """Return tiles as `pixel_type`, and their `valid` input. Tiles of that type are returned as they are.

    Args:
        pixels: Shaped (batch, bands, rows, cols), as `pipeline.runner.run_tiles` takes them.
        valid: Shaped (batch, rows, cols). It is not read if the pixels are float32, since those are filled.
        fill: Each band's value for padding and nodata.
        pixel_type: "uint8" or "uint16".
        name: The model's file, for the message.

    Raises:
        UnfitPixelsError: A value is a fraction, or is beyond the type's range.
    """
    if pixels.dtype == pixel_type:
        return pixels, np.ascontiguousarray(valid).view(np.uint8)
    if np.can_cast(pixels.dtype, pixel_type):
        return pixels.astype(pixel_type, order="C"), np.ascontiguousarray(valid).view(np.uint8)
    with np.errstate(invalid="ignore"):
        integers = pixels.astype(pixel_type, order="C")
    changed = integers != pixels
    if pixels.dtype == np.float32:
        is_fill = pixels == np.array(fill, np.float32)[:, None, None]
        marks, gaps = (~is_fill.all(1)).view(np.uint8), changed & is_fill
        changed &= ~is_fill
        changed[_mark_gaps(integers, marks, gaps)] = True
    else:
        marks = np.ascontiguousarray(valid).view(np.uint8)
        changed &= valid[:, None]
    if changed.any():
        raise UnfitPixelsError(
            f"{os.path.basename(name)} takes only whole numbers from 0 to {np.iinfo(pixel_type).max}, and these "
            f"pixels reach it as values such as {pixels.flat[changed.argmax()]:.7g}; "
            "export it again with fressdet-export --input float32"
        )
    return integers, marks


def _mark_gaps(integers: NDArray[Any], marks: NDArray[np.uint8], gaps: NDArray[np.bool_]) -> tuple[Any, ...]:
    """Where only some bands of a pixel are gaps, write a marker that its other bands lack into them and into `marks`.

    Return the index of the pixels that are left, which takes hundreds of bands that hold every marker.
    """
    images, rows, cols = np.nonzero(gaps.any(1) & (marks > 0))
    for marker in GAP_MARKERS:
        if not len(images):
            break
        values, are_gaps = integers[images, :, rows, cols], gaps[images, :, rows, cols]
        is_taken = ((values == marker) & ~are_gaps).any(1)
        integers[images, :, rows, cols], marks[images, rows, cols] = np.where(are_gaps, marker, values), marker
        images, rows, cols = images[is_taken], rows[is_taken], cols[is_taken]
    return images, slice(None), rows, cols


def taking_floats(model: bytes) -> bytes | None:
    """Return an integer graph as it is after its first nodes, with a float32 image; or None if those were edited."""
    import onnx  # slow to import, and only these graphs need it

    edited = onnx.load_from_string(model)
    graph, integer_inputs = edited.graph, {IMAGE_INPUT, VALID_INPUT}
    nodes = [node for node in graph.node if not node.name.startswith(f"{FILLED_PIXELS}/")]
    gone = {*integer_inputs, *(name for node in graph.node for name in node.output)} - {FILLED_PIXELS}
    gone -= {name for node in nodes for name in node.output}
    if any(FILLED_PIXELS in node.output or gone.intersection(node.input) for node in nodes):
        return None
    for node in nodes:
        node.input[:] = [IMAGE_INPUT if name == FILLED_PIXELS else name for name in node.input]
    image = onnx.helper.make_tensor_value_info(IMAGE_INPUT, onnx.TensorProto.FLOAT, ["batch", "bands", "rows", "cols"])
    inputs = [image, *(value for value in graph.input if value.name not in integer_inputs)]
    graph.CopyFrom(
        onnx.helper.make_graph(nodes, graph.name, inputs, graph.output, graph.initializer, value_info=graph.value_info)
    )
    for entry in edited.metadata_props:
        if entry.key == METADATA_KEY:
            entry.value = json.dumps(json.loads(entry.value) | {"input": "float32"})
    return edited.SerializeToString()
