"""The continuous decoding, against shapely and NumPy's eigenvalues."""

import numpy as np
import pytest
import torch

from fressdet.geometry.boxes import to_corners
from fressdet.model.decode import LEAN_LIMIT, decode_boxes
from fressdet.training.loss import side_targets, square_angle_loss
from support import shapely_iou

ANCHOR = np.array([50.0, 40.0, 16.0])
ANGLES = np.radians(np.arange(-90, 91, 7.5))


def boxes_at_every_angle(aspect):
    return np.column_stack([np.tile([53.0, 38.0, 12.0 * aspect, 12.0], (len(ANGLES), 1)), ANGLES])


def ideal_outputs(boxes, square_angles):
    """The sides and angle logits of a network that has learnt these boxes."""
    sides = side_targets(torch.tensor(boxes), torch.tensor(ANCHOR).expand(len(boxes), 3), "continuous").numpy()
    span_x, span_y = (sides[:, 0] + sides[:, 2]) * ANCHOR[2], (sides[:, 1] + sides[:, 3]) * ANCHOR[2]
    covariance = (boxes[:, 2] ** 2 - boxes[:, 3] ** 2) * np.cos(boxes[:, 4]) * np.sin(boxes[:, 4])
    lean = LEAN_LIMIT * np.arctanh(np.arctanh(covariance / (span_x * span_y)) / LEAN_LIMIT)
    return sides, lean[:, None] * [1, -1, 1, -1] / 4 + 2 * square_angles[:, None]


def overlaps(first, second):
    return np.diag(shapely_iou(to_corners(first), to_corners(second)))


@pytest.mark.parametrize("aspect", [1, 1.01, 1.1, 1.24, 1.36, 2, 6, 19])
def test_targets_decode_back_to_their_box_from_a_square_to_a_long_one(aspect):
    boxes = boxes_at_every_angle(aspect)
    decoded = decode_boxes(*ideal_outputs(boxes, ANGLES), ANCHOR, "continuous")
    assert overlaps(decoded, boxes).min() > 0.99999


def test_an_oblong_box_does_not_depend_on_the_angle_for_squares():
    boxes = boxes_at_every_angle(1.4)
    decoded = decode_boxes(*ideal_outputs(boxes, ANGLES + 0.6), ANCHOR, "continuous")
    assert overlaps(decoded, boxes).min() > 0.99999


@pytest.mark.parametrize("aspect", [1, 1.1, 1.25, 3])
def test_a_small_error_in_the_outputs_is_a_small_error_in_the_box(aspect):
    random, boxes = np.random.default_rng(0), np.tile(boxes_at_every_angle(aspect), (4, 1))
    sides, logits = ideal_outputs(boxes, boxes[:, 4])
    noisy = sides * random.normal(1, 0.02, sides.shape), logits + random.normal(0, 0.01, logits.shape)
    assert overlaps(decode_boxes(*noisy, ANCHOR, "continuous"), boxes).min() > 0.88


def random_outputs(spread, count=60):
    """A small spread gives near-squares."""
    random = np.random.default_rng(1)
    sides = np.exp(random.normal(0, spread, (count, 4)))
    return sides, random.normal(0, spread, (count, 4)) + random.normal(0, 2, (count, 1))


@pytest.mark.parametrize("spread", [0, 0.03, 0.1, 1])
def test_moving_every_slot_on_turns_the_box_a_quarter(spread):
    sides, logits = random_outputs(spread)
    origin = np.array([0.0, 0.0, 8.0])
    x, y, first, second, angle = decode_boxes(sides, logits, origin, "continuous").T
    turned = decode_boxes(np.roll(sides, 1, 1), np.roll(logits, 1, 1), origin, "continuous")
    assert overlaps(turned, np.column_stack([y, -x, first, second, angle - np.pi / 2])).min() > 0.999999


@pytest.mark.parametrize("spread", [0, 0.1, 3])
def test_pytorch_in_float32_agrees_with_numpy_and_has_finite_gradients(spread):
    outputs = random_outputs(spread)
    tensors = [torch.tensor(part, dtype=torch.float32, requires_grad=True) for part in outputs]
    boxes = decode_boxes(*tensors, torch.tensor(ANCHOR).float(), "continuous", torch)
    boxes.sum().backward()
    np.testing.assert_allclose(boxes.detach(), decode_boxes(*outputs, ANCHOR, "continuous"), rtol=1e-3, atol=1e-3)
    assert all(tensor.grad.isfinite().all() for tensor in tensors)


def test_the_sizes_are_the_roots_of_the_matrixs_eigenvalues():
    span_x, span_y, correlation = 48.0, 24.0, np.tanh(3 * np.tanh(1.2 / 3))
    box = decode_boxes(np.array([2, 1, 1, 0.5]), np.array([0.7, 0.1, 0.4, -0.2]), ANCHOR, "continuous")
    matrix = [[span_x**2, correlation * span_x * span_y], [correlation * span_x * span_y, span_y**2]]
    np.testing.assert_allclose(np.sort(box[2:4]), np.sqrt(np.linalg.eigvalsh(matrix)))
    np.testing.assert_allclose(box[:2], [42, 44])


def test_a_squares_angle_is_taught_modulo_a_quarter_turn_and_a_long_boxs_is_not():
    logits = torch.full((4, 4), 2 * 0.3)
    angles = [0.3, 0.3 + np.pi / 2, 0.3 + np.pi / 4, 0.3 + np.pi / 4]
    boxes = torch.tensor([[0, 0, length, 10, angle] for length, angle in zip([10, 10, 10, 25], angles, strict=True)])
    np.testing.assert_allclose(square_angle_loss(logits, boxes), [0, 0, 0.3, 0], atol=1e-6)
