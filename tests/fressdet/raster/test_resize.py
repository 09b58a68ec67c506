import numpy as np
import PIL.Image
import pytest

from fressdet.raster.resize import resize


def by_pillow(planes, box, rows, cols):
    return np.array([PIL.Image.fromarray(plane).resize((cols, rows), PIL.Image.BICUBIC, box) for plane in planes])


@pytest.mark.parametrize("seed", range(40))
def test_any_box_and_zoom_agree_with_pillow_and_stay_inside_the_output(seed):
    random = np.random.default_rng(seed)
    planes = random.uniform(0, 255, (2, *random.integers(2, 30, 2))).astype(np.float32)
    size = np.array(planes.shape[:0:-1])
    # Eighths, since Pillow rounds a box to float32. Half of the edges are the plane's own.
    margins = (random.uniform(-0.4, 0.4, (2, 2)).clip(0) * size * 8).round() / 8
    start, stop = margins[0], size - margins[1]
    cols, rows = np.ceil((stop - start) * random.uniform(0.7, 4, 2)).astype(int)
    canvas = np.full((2, rows + 2, cols + 2), -1, np.float32)
    resize(planes, (*start, *stop), canvas[:, 1:-1, 1:-1])
    expected = np.pad(by_pillow(planes, (*start, *stop), rows, cols), ((0, 0), (1, 1), (1, 1)), constant_values=-1)
    np.testing.assert_allclose(canvas, expected, atol=2e-4)


def test_doubled_bytes_are_pillows_to_the_bit():
    planes = np.random.default_rng(0).integers(0, 256, (1, 20, 30)).astype(np.float32)
    out = np.empty((1, 28, 47), np.float32)
    resize(planes, (3, 3, 26.5, 17), out)
    np.testing.assert_array_equal(out, by_pillow(planes, (3, 3, 26.5, 17), 28, 47))
