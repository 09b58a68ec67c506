"""Changes a crop as another camera, or other air and light, would. Values run from 0 to 1."""

import numpy as np
import PIL.Image
import PIL.ImageDraw

from fressdet.data.crop import Pixels

_ANY_HUE = 0.15  # of the crops whose colour changes; as many turn grey
_HUE_DEVIATION = 0.25  # radians, for the rest
_THICKEST_HAZE = 0.55
_DARKEST_SHADOW = 0.7
_STRONGEST_NOISE = 0.05


def recoloured(levels: Pixels, random: np.random.Generator) -> Pixels:
    """Change the saturation, and turn the hue of the first three bands."""
    if len(levels) < 3:
        return levels
    kind = random.random()
    angle = random.uniform(-np.pi, np.pi) if kind < _ANY_HUE else random.normal(0, _HUE_DEVIATION)
    saturation = 0 if kind > 1 - _ANY_HUE else 2 ** random.uniform(-1, 1)
    grey, cycle = np.full((3, 3), 1 / 3), np.roll(np.eye(3), 1, 0)
    turn = np.cos(angle) * (np.eye(3) - grey) + np.sin(angle) * (cycle - cycle.T) / np.sqrt(3)
    matrix = (grey + saturation * turn).astype(np.float32)
    return np.concatenate([np.tensordot(matrix, levels[:3], 1), levels[3:]])


def hazed(levels: Pixels, random: np.random.Generator) -> Pixels:
    """Mix in a pale veil of uneven thickness."""
    thickness = random.uniform(0, _THICKEST_HAZE) * (1 + 0.2 * _blotches(levels, 128, random))
    veil = random.uniform(0.4, 0.95) + random.uniform(-0.06, 0.06, (len(levels), 1, 1))
    return levels + thickness.clip(0, 1) * (veil.astype(np.float32) - levels)


def shadowed(levels: Pixels, random: np.random.Generator) -> Pixels:
    """Darken ragged patches, as trees and clouds do."""
    size = 2 ** random.uniform(4, 7)
    field = _blotches(levels, size, random) + random.uniform(0, 0.7) * _blotches(levels, size**0.5 / 1.5, random)
    cover = ((field - random.uniform(0.3, 1.3)) * random.uniform(3, 15)).clip(0, 1)
    depths = np.full((len(levels), 1, 1), random.uniform(0.25, _DARKEST_SHADOW), np.float32)
    if len(levels) >= 3:  # only the sky lights a shadow, so it is blue
        depths[:3, 0, 0] *= 1 - random.uniform(0, 0.3) * np.array([0, 0.25, 1])
    return levels * (1 - depths * cover)


def refocused(levels: Pixels, enlargement: float, random: np.random.Generator) -> Pixels:
    """Blur or sharpen. An enlarged crop is soft already, and a real close view is not, so it is always sharpened."""
    soft = _blurred(levels, random.uniform(0.5, 1.2) * max(enlargement * 0.7, 1))
    if enlargement < 1.5 and random.random() < 0.6:
        return soft
    return levels + random.uniform(0.3, 2) * (levels - soft)


def grained(levels: Pixels, random: np.random.Generator) -> Pixels:
    """Add a sensor's noise, or the coarser grain of gravel and leaves."""
    grain = _blotches(levels, 2 ** random.uniform(0, 2.2), random)
    return levels + random.uniform(0, _STRONGEST_NOISE) * grain * (0.5 + levels)


def marked(levels: Pixels, keep_clear: np.ndarray, random: np.random.Generator) -> Pixels:
    """Paint lines, dashes, lettering and spots on the ground, but not inside the (n, 4, 2) corners of `keep_clear`.

    Seen close up, such marks are as large as a far car, and imagery from higher up has none to learn from.
    """
    rows, cols = levels.shape[1:]
    canvas = PIL.Image.new("L", (2 * cols, 2 * rows))  # drawn twice as large, for smooth edges
    pen = PIL.ImageDraw.Draw(canvas)
    for _ in range(1 + random.poisson(rows * cols / 160**2)):
        _draw_mark(pen, random.uniform(0, canvas.size), random)
    for corners in keep_clear:
        pen.polygon((2 * corners).ravel().tolist(), 0)
    cover = np.asarray(canvas.reduce(2), np.float32) * (random.uniform(0.4, 1) / 255)
    paint = np.full((len(levels), 1, 1), random.uniform(0, 0.2) if random.random() < 0.2 else random.uniform(0.7, 1))
    if random.random() < 0.25:
        paint = paint * random.uniform(0.2, 1, paint.shape)
    return levels + cover * (paint.astype(np.float32) - levels)


def _draw_mark(pen: PIL.ImageDraw.ImageDraw, start: np.ndarray, random: np.random.Generator) -> None:
    angle, width = random.uniform(0, 2 * np.pi), int(random.integers(3, 16))
    along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    kind = random.integers(4)
    if kind == 0:  # a dashed or a whole line
        length = width * random.uniform(4, 20)
        period = length * random.choice([1, 1.5, 2, 3])
        strokes = [(along * period * step, along * (period * step + length)) for step in range(-4, 4)]
    elif kind == 1:  # parking bays, or a crossing
        length = width * random.uniform(6, 30)
        period = length / 2 if length > 15 * width else 2 * width
        strokes = [(across * period * step, across * period * step + along * length) for step in range(6)]
    elif kind == 2:  # lettering, or an arrow
        points = random.uniform(-5, 5, (random.integers(3, 8), 2)) * width
        strokes = list(zip(points, np.roll(points, 1, 0), strict=True))[1:]
    else:  # a drain's cover, or a stone
        pen.ellipse([*start, *(start + width * random.uniform(1.5, 3) * random.uniform(0.8, 1.2, 2))], 255)
        return
    for first, last in strokes:
        pen.line([*(start + first), *(start + last)], 255, width)


def _blotches(like: Pixels, size: float, random: np.random.Generator) -> Pixels:
    """Return one plane of smooth noise, with a deviation near 1 and blotches about `size` pixels wide."""
    rows, cols = like.shape[1:]
    coarse = random.standard_normal((int(rows / size) + 2, int(cols / size) + 2), np.float32)
    return np.asarray(PIL.Image.fromarray(coarse).resize((cols, rows), PIL.Image.Resampling.BICUBIC))


def _blurred(levels: Pixels, deviation: float) -> Pixels:
    def along(length: int) -> Pixels:
        distances = np.abs(np.arange(1 - length, length, dtype=np.float32)) / np.float32(deviation)
        bell = np.exp(-(np.minimum(distances, 4) ** 2) / 2) * (distances < 4)
        weights = np.lib.stride_tricks.sliding_window_view(bell, length)[::-1]
        return weights / weights.sum(1, keepdims=True)

    return along(levels.shape[1]) @ levels @ along(levels.shape[2]).T
