import threading
import time
from contextlib import closing

import numpy as np

from fressdet import Detector
from fressdet.model.backend import Backend
from fressdet.pipeline.executor import Block, ThreadExecutor, TileReader, in_order
from fressdet.runtime.onnx_runner import OnnxRunner
from support import write_raster


class TwoLanes(Backend):
    spec, lanes = None, 2

    def run(self, pixels, threshold=0.0):
        raise NotImplementedError


def test_an_image_is_read_in_order_while_two_tiles_run_at_once():
    read, both = [], threading.Barrier(2, timeout=30)

    class Reader(TileReader):
        def read(self, backend, tile):
            time.sleep(0.02 * (tile % 3 == 0))  # the later tiles would overtake it
            read.append(tile)
            return lambda: (both.wait(), tile)[1]

    reader = Reader(None)
    with closing(ThreadExecutor(TwoLanes())) as executor:
        blocks = ((None, Block(reader, [tile])) for tile in range(6))
        results = [pending.result() for _, pending in in_order(executor, blocks)]
    assert read == list(range(6))
    assert results == [[tile] for tile in range(6)]


def test_python_splits_its_threads_only_for_several_tiles_of_a_file(scene, monkeypatch, tmp_path):
    lanes, run = [], OnnxRunner._run
    monkeypatch.setattr(OnnxRunner, "_run", lambda self, *given: lanes.append(self.lanes) or run(self, *given))
    pixels, detector = scene.pixels[:, :128, :384], Detector("demo-small", threads=2)
    file = write_raster(tmp_path / "scene.tif", pixels)
    lanes.clear()
    detector.detect(file)
    detector.detect(pixels, tile=256)
    tiled = detector.detect(file, tile=256)
    assert lanes == [1, 1, 1, 2, 2]
    np.testing.assert_array_equal(tiled.boxes, Detector("demo-small", threads=1).detect(pixels, tile=256).boxes)
