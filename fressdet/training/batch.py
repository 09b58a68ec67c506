"""What one step of training is given."""

from typing import NamedTuple

import torch
from torch import Tensor


class Batch(NamedTuple):
    """Objects are padded to the fullest crop's count."""

    pixels: Tensor  # (batch, bands, rows, cols), raw
    boxes: Tensor  # (batch, objects, 5)
    class_ids: Tensor  # (batch, objects)
    is_target: Tensor  # (batch, objects)
    is_ignored: Tensor  # (batch, objects)
    is_labelled: Tensor = torch.tensor(True)  # (batch, anchors), or one value for all: False where nobody looked
    # What a teacher says of the classes that are `kept`, since the labels leave them out.
    kept: Tensor = torch.empty(0)
    kept_scores: Tensor = torch.empty(0)  # (batch, anchors, kept)
    kept_bins: Tensor = torch.empty(0)
    kept_angles: Tensor = torch.empty(0)

    def with_background(self, pixels: Tensor) -> "Batch":
        """Return the batch with more images, which are all background to the labels' classes."""

        def padded(part: Tensor, value: int) -> Tensor:
            return torch.cat([part, part.new_full((len(pixels), *part.shape[1:]), value)])

        return Batch(
            torch.cat([self.pixels.to(pixels.device), pixels]),
            padded(self.boxes, 1),
            padded(self.class_ids, 0),
            padded(self.is_target, False),
            padded(self.is_ignored, False),
            padded(self.is_labelled, True) if self.is_labelled.ndim else self.is_labelled,
        )
