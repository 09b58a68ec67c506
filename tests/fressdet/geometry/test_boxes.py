import numpy as np
import pytest
import shapely

from fressdet.geometry.boxes import canonical, from_corners, to_corners, transform
from fressdet.geometry.overlap import iou_matrix
from support import assert_same_boxes, random_boxes, shapely_iou


@pytest.mark.parametrize("degrees", [-90, -45, 0, 45, 89.99, 90, 135])
def test_every_corner_order_gives_the_same_box(degrees):
    polygon = shapely.affinity.rotate(shapely.box(80, 45, 120, 55), degrees)
    corners = np.array(polygon.exterior.coords[:4])
    orders = [np.roll(corners[::step], start, 0) for step in (1, -1) for start in range(4)]
    boxes = from_corners(orders)
    np.testing.assert_allclose(boxes[:, :4], [[100, 50, 40, 10]] * 8, atol=1e-9)
    assert ((-np.pi / 2 <= boxes[:, 4]) & (boxes[:, 4] < np.pi / 2)).all()
    np.testing.assert_allclose(np.sin(boxes[:, 4] - np.radians(degrees)), 0, atol=1e-9)
    assert_same_boxes(to_corners(boxes), orders, 1 - 1e-9)


def test_a_quadrilateral_becomes_its_minimum_area_rectangle():
    points = np.random.default_rng(0).uniform(0, 100, (200, 4, 2))
    rectangles = shapely.polygons(to_corners(from_corners(points)))
    np.testing.assert_allclose(
        shapely.area(rectangles), shapely.area(shapely.oriented_envelope(shapely.multipoints(points)))
    )
    assert shapely.covers(shapely.buffer(rectangles, 1e-6), shapely.multipoints(points)).all()


def test_an_angle_just_under_the_range_stays_inside_it():
    assert canonical([0, 0, 2, 1, np.nextafter(-np.pi / 2, -2)])[0, 4] < np.pi / 2


def test_a_mirrored_box_covers_the_mirrored_corners():
    boxes, matrix = random_boxes(1, 20), np.array([[-1.2, 0.5], [0.5, 1.2]])
    assert_same_boxes(to_corners(transform(boxes, matrix, (3, 4))), to_corners(boxes) @ matrix.T + (3, 4), 1 - 1e-9)


@pytest.mark.parametrize("snapped", [False, True])
def test_iou_agrees_with_shapely(snapped):
    first, second = random_boxes(2, 80), random_boxes(3, 80)
    if snapped:  # shared edges and corners
        first, second = (boxes.round(-1) + np.array([0, 0, 10, 10, 0]) for boxes in (first, second))
    np.testing.assert_allclose(iou_matrix(first, second), shapely_iou(to_corners(first), to_corners(second)), atol=1e-9)


@pytest.mark.parametrize("offset", [0, 5_000_000])
def test_a_box_overlaps_itself_fully(offset):
    box = np.array([[offset, offset, 180.6422271729, 136.3633728027, 0.9559648633]])
    assert iou_matrix(box, box)[0, 0] == pytest.approx(1, abs=1e-12)


def test_squares_45_degrees_apart():
    square = np.array([[0, 0, 10, 10, 0.0]])
    assert iou_matrix(square, square + np.array([0, 0, 0, 0, np.pi / 4]))[0, 0] == pytest.approx(0.5**0.5)


def test_of_two_rectangles_of_the_least_area_the_one_along_the_first_edge_is_taken():
    rhombus = np.array([(0, 0), (10, 0), (16, 8), (6, 8)])
    np.testing.assert_allclose(from_corners([rhombus])[0], [8, 4, 16, 8, 0], atol=1e-9)


def test_many_points_on_a_line_or_on_one_spot():
    line, spot = np.linspace((0, 0), (30, 40), 50), np.full((50, 2), 7.0)
    np.testing.assert_allclose(from_corners([line, spot])[:, :4], [[15, 20, 50, 0], [7, 7, 0, 0]], atol=1e-9)
