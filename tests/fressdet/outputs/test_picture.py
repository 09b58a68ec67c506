from contextlib import closing

import numpy as np
import pytest

from fressdet.outputs.picture import display_bands
from fressdet.raster.reader import open_source
from support import write_raster


@pytest.mark.parametrize(
    ("names", "shown"),
    [
        (("blue", "green", "red", "nir"), (2, 1, 0)),
        (("B02", "B03", "B04", "B08"), (2, 1, 0)),
        (("B11", "B03", "B04", "B08"), (3, 2, 1)),
        (("a", "b", "c", "d"), (0, 1, 2)),
    ],
)
def test_the_bands_that_are_shown_follow_their_names(tmp_path, names, shown):
    with closing(open_source(write_raster(tmp_path / "a.tif", np.ones((4, 8, 8), np.uint16), names=names))) as source:
        assert display_bands(source).data == shown
