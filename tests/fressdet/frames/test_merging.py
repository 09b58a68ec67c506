from dataclasses import replace

import numpy as np
import pytest

from fressdet.frames.camera import Camera
from fressdet.frames.merging import Sightings, merge
from fressdet.frames.terrain import Terrain
from fressdet.loading import read_spec
from fressdet.pipeline.candidates import Sieve
from fressdet.pipeline.options import Options
from fressdet.raster.georeferencing.lens import Lens

DOWN = np.diag([1.0, -1.0, -1.0])
HEIGHT = 50.0


@pytest.fixture(scope="module")
def sieve():
    spec = read_spec("demo-small")
    return Sieve.of(replace(spec, lengths={spec.classes[0]: (2.2, 8)}), Options(conf=0.4))


def merged(sieve, scores, length=4.5, pieces=(), is_tied=True):
    """Each frame looks down on one object, and gives it a score, or no box for None."""
    lens = Lens(300, 400, (300, 300), (200, 150))
    cameras = [Camera(lens, Terrain(), np.array([step, 0, HEIGHT]), DOWN) for step in range(len(scores))]
    seen = [
        Sightings(
            *map(np.array, ([frame], [(0, 0, length, 1, 0)], [score or 0.0], [0], [frame in pieces], [HEIGHT])),
            np.zeros((1, 2)),
        ).select([score is not None])
        for frame, score in enumerate(scores)
    ]
    return merge(seen, cameras, [0] * len(scores) if is_tied else range(len(scores)), sieve)


def test_one_lucky_look_among_faint_ones_is_no_object(sieve):
    found, doubtful = merged(sieve, [0.55, 0.25, 0.3, 0.25])
    assert (len(found), doubtful) == (0, 1)


def test_faint_looks_count_toward_an_object_whose_score_is_their_mean(sieve):
    found, doubtful = merged(sieve, [0.7, 0.35, 0.3, 0.35])
    assert (found.columns["views"].tolist(), doubtful) == ([4], 0)
    assert found.scores[0] == pytest.approx(0.425)


def test_what_no_frame_was_sure_of_is_not_even_doubtful(sieve):
    found, doubtful = merged(sieve, [0.3, 0.35, None])
    assert (len(found), doubtful) == (0, 0)


def test_frames_that_cut_an_object_count_neither_for_it_nor_against_it(sieve):
    found, _ = merged(sieve, [0.8, 0.2, 0.2, 0.2], pieces=(1, 2, 3))
    assert found.scores.tolist() == [pytest.approx(0.8)]


@pytest.mark.parametrize(("is_tied", "count"), [(True, 0), (False, 1)])
def test_a_length_is_judged_strictly_only_where_the_pictures_have_fixed_the_scale(sieve, is_tied, count):
    assert len(merged(sieve, [0.8, 0.8], length=1.9, is_tied=is_tied).found) == count
