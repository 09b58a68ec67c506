import numpy as np
import pytest

from fressdet.pipeline.scan import Scan
from support import UTM, write_raster


@pytest.fixture
def stop_after(monkeypatch):
    """Makes the next job meet Ctrl-C after some tiles."""

    def arm(tiles):
        real, left = Scan.detect, iter(range(tiles))

        def detect(*arguments):
            if next(left, None) is None:
                monkeypatch.setattr(Scan, "detect", real)
                raise KeyboardInterrupt
            return real(*arguments)

        monkeypatch.setattr(Scan, "detect", detect)

    return arm


@pytest.fixture
def big(scene, tmp_path):
    return write_raster(tmp_path / "big.tif", np.tile(scene.pixels, (1, 2, 2)), tiled=True, **UTM)
