import numpy as np

from fressdet.frames.adjusting import Adjustment
from fressdet.frames.camera import Camera
from fressdet.frames.placing import Frame
from fressdet.frames.terrain import Terrain
from fressdet.raster.georeferencing.lens import Lens
from support.flight import Shot

LENS = Lens(240, 320, (222, 222), (160, 120))
SIDE = 20


def slopes_of(shot, ground):
    seen = np.column_stack([ground - (shot.east, shot.north), [-shot.height] * len(ground)]) @ np.array(shot.axes()).T
    return seen[:, :2] / seen[:, 2:]


def frame_at(shot):
    camera = Camera(LENS, Terrain(), np.array([shot.east, shot.north, shot.height]), np.array(shot.axes()).T)
    return Frame("", (), [], camera, is_rough=False, is_surveyed=False)


def test_a_long_flight_does_not_trade_its_lens_for_height():
    generator = np.random.default_rng(0)
    shots = [Shot(20 * col, 11 * row, 33) for col, row in np.ndindex(SIDE, SIDE)]
    pairs = [
        (own, own + step) for own in range(len(shots) - SIDE) for step in (1, SIDE) if step > 1 or (own + 1) % SIDE
    ]
    ties = {}
    for pair in pairs:
        both = [shots[index] for index in pair]
        ground = np.mean([(shot.east, shot.north) for shot in both], 0) + generator.uniform(-10, 10, (12, 2))
        ties[pair] = np.stack([slopes_of(shot, ground) for shot in both], 1) + generator.normal(0, 0.001, (12, 2, 2))
    adjustment = Adjustment([frame_at(shot.noisy(generator)) for shot in shots])
    assert adjustment.solve(ties) == set(pairs)
    assert abs(np.mean([camera.height for camera in adjustment.cameras()]) - 33) < 0.5
