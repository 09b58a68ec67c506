"""The one interface that every backend offers."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fressdet.model.decode import Prediction
from fressdet.model.spec import ModelSpec


class Runner(Protocol):
    @property
    def spec(self) -> ModelSpec: ...

    def run(self, pixels: NDArray[np.float32], threshold: float = 0.0) -> Prediction:
        """Run raw pixels shaped (batch, bands, rows, cols).

        Sides and angles need to be right only at anchors whose best score reaches `threshold`.
        """
        ...


class Backend(Runner, Protocol):
    """A runner fit to deploy. It is safe to call from several threads."""

    backend: str  # what runs, in words
    largest_batch: int  # beyond which batching gains nothing
    largest_side: int | None
