import numpy as np
import pytest

from fressdet import native
from fressdet.geometry import suppress
from fressdet.geometry.boxes import to_corners
from support import random_boxes, shapely_iou


@pytest.fixture(params=[suppress, native], ids=["numpy", "native"])
def survivors(request):
    def run(boxes, iou, class_ids=None):
        boxes = np.array(boxes, float).reshape(-1, 5)
        return request.param.survivors(
            boxes, np.zeros(len(boxes), int) if class_ids is None else class_ids, iou
        ).tolist()

    return run


@pytest.mark.parametrize("iou", [0, 0.3, 0.6])
def test_agrees_with_a_greedy_loop_over_shapely(survivors, iou):
    boxes, class_ids = random_boxes(0, 600, 250), np.arange(600) % 2
    clashes = (shapely_iou(to_corners(boxes), to_corners(boxes)) > iou) & (class_ids[:, None] == class_ids)
    expected = np.zeros(600, bool)
    for index in range(600):
        expected[index] = not (clashes[index] & expected).any()
    assert survivors(boxes, iou, class_ids) == expected.tolist()


def test_crossed_boxes_both_survive(survivors):
    assert survivors([[0, 0, 100, 10, np.pi / 4], [0, 0, 100, 10, -np.pi / 4]], 0.3) == [True, True]


def test_duplicates_far_from_the_origin(survivors):
    assert survivors([[5e6, 5e6, 180.6422271729, 136.3633728027, 0.9559648633]] * 2, 0.999) == [True, False]


def test_thousands_of_separate_objects_are_all_kept(survivors):
    boxes = [[20 * x, 20 * y, 14, 6, x + y] for x in range(80) for y in range(50)]
    assert survivors(boxes * 2, 0.3) == [True] * 4000 + [False] * 4000


def test_nothing_and_boxes_of_no_size(survivors):
    assert survivors([], 0.3) == []
    assert survivors([[1, 1, 0, 0, 0]] * 2, 0.3) == [True, True]
