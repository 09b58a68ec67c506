"""The service with a TensorRT engine, on a simulated device."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fressdet import Detector
from fressdet.loading import Hardware, load_backend
from fressdet_serve.batcher import Batcher
from support.simulated_gpu import write_unchecked_engine


@pytest.fixture
def engine(gpu, tmp_path):
    return load_backend(write_unchecked_engine(gpu, "demo-small", tmp_path, batch=2, pixel_type="uint8"), Hardware())


def test_the_tiles_of_one_request_overlap(gpu, engine, serve, scene, tiff):
    client = serve(engine)
    while client.get("/readyz").status_code != 200:
        time.sleep(0.01)
    overlapped = gpu.expect_overlap()
    found = client.post("/detect", content=tiff).raise_for_status().json()["features"]
    assert len(found) == len(Detector("demo-small").detect(scene.pixels, tile=256))
    assert overlapped.is_set()


def test_tiles_that_wait_for_a_lane_share_a_batch_and_get_their_own_outputs(gpu, engine, scene):
    tiles = [scene.pixels[None, :, :64, left : left + 64] for left in range(0, 256, 64)]
    batcher, valid = Batcher(engine), np.ones((1, 64, 64), bool)

    def hold_the_lanes_until_all_have_come():
        while sum(run["image"][0] for run in gpu.runs) + len(batcher._waiting) < len(tiles):
            time.sleep(0.001)

    gpu.cuda.before_waiting = hold_the_lanes_until_all_have_come
    with ThreadPoolExecutor(len(tiles)) as pool:
        together = list(pool.map(batcher.run_integers, tiles, [valid] * len(tiles)))
    assert max(run["image"][0] for run in gpu.runs) == 2
    for tile, prediction in zip(tiles, together, strict=True):
        np.testing.assert_allclose(prediction.sides, engine.run_integers(tile, valid).sides, atol=1e-3)
