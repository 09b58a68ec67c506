"""Textured ground: fields, roads, roofs and trees. Canvases are (rows, cols, bands), on a 0-255 scale."""

import numpy as np
import PIL.Image
from numpy.typing import ArrayLike, NDArray

BAND_NAMES = ("coastal", "blue", "green", "yellow", "red", "rededge", "nir1", "nir2")

Canvas = NDArray[np.float32]

_COVERS = np.array(
    [
        (48, 52, 92, 82, 66, 128, 184, 178),  # grass
        (62, 70, 112, 116, 104, 136, 162, 158),  # dry grass
        (72, 80, 102, 118, 128, 136, 146, 150),  # soil
        (118, 124, 134, 140, 142, 144, 146, 144),  # gravel
    ],
    np.float32,
)
_ASPHALT = np.array((74, 76, 78, 80, 80, 82, 84, 84))
_CANOPY = np.array((26, 30, 62, 50, 36, 116, 196, 188))


def smooth_noise(random: np.random.Generator, rows: int, cols: int, grain: float) -> Canvas:
    coarse = random.standard_normal((int(rows / grain) + 2, int(cols / grain) + 2), np.float32)
    return np.asarray(PIL.Image.fromarray(coarse).resize((cols, rows), PIL.Image.Resampling.BICUBIC))


def paint(canvas: Canvas, box: ArrayLike, spectrum: ArrayLike | None, rounding: float = 0.0) -> None:
    """Paint an anti-aliased rectangle with rounded corners. With no spectrum, paint a shadow."""
    x, y, length, width, angle = np.asarray(box, np.float64).tolist()
    cos, sin = np.cos(angle), np.sin(angle)
    reach_x, reach_y = (length * abs(cos) + width * abs(sin)) / 2 + 2, (length * abs(sin) + width * abs(cos)) / 2 + 2
    top, left = max(int(y - reach_y), 0), max(int(x - reach_x), 0)
    area = canvas[top : max(int(y + reach_y), 0), left : max(int(x + reach_x), 0)]
    dy, dx = np.arange(area.shape[0])[:, None] + top + 0.5 - y, np.arange(area.shape[1]) + left + 0.5 - x
    along = np.abs(dx * cos + dy * sin) - length / 2 + rounding
    across = np.abs(dy * cos - dx * sin) - width / 2 + rounding
    outside = np.hypot(along.clip(0), across.clip(0)) + np.maximum(along, across).clip(None, 0) - rounding
    covered = outside < 0.5
    before = area[covered]
    after = before * 0.6 if spectrum is None else np.asarray(spectrum)
    area[covered] = before + (0.5 - outside[covered, None]).clip(0, 1) * (after - before)


def draw_ground(
    random: np.random.Generator, rows: int, cols: int, sun: NDArray[np.float64]
) -> tuple[Canvas, list[tuple[float, float, float]]]:
    """Return the canvas, and a circle (x, y, radius) around each thing that stands on it."""
    rough = smooth_noise(random, rows, cols, 14) * 0.06
    claims = [smooth_noise(random, rows, cols, 260) + rough * (-1) ** cover for cover in range(len(_COVERS))]
    covers = _COVERS * random.uniform(0.85, 1.15, (len(_COVERS), 1)).astype(np.float32)
    canvas: Canvas = covers[np.argmax(claims, axis=0)]
    for _ in range(1 + (rows + cols) // 900):
        x, y, angle = random.uniform(0, (cols, rows, np.pi))
        paint(canvas, (x, y, 2 * (rows + cols), random.uniform(44, 70), angle), _ASPHALT * random.uniform(0.8, 1.3))
        for along in range(-rows - cols, rows + cols, 48):
            paint(canvas, (x + along * np.cos(angle), y + along * np.sin(angle), 20, 1.5, angle), 200)

    standing = []
    for _ in range(random.poisson(rows * cols / 110_000)):
        x, y, length, width, angle = random.uniform((0, 0, 50, 42, 0), (cols, rows, 120, 70, np.pi))
        roof = np.linspace(random.uniform(70, 190), random.uniform(70, 190), len(BAND_NAMES))
        paint(canvas, (x + 3 * sun[0], y + 3 * sun[1], length, width, angle), None)
        paint(canvas, (x, y, length, width, angle), roof)
        paint(
            canvas, (x - np.sin(angle) * width / 4, y + np.cos(angle) * width / 4, length, width / 2, angle), roof * 0.8
        )
        standing.append((x, y, np.hypot(length, width) / 2))
    for _ in range(random.poisson(rows * cols / 30_000)):
        x, y, size = random.uniform((0, 0, 12), (cols, rows, 40))
        paint(canvas, (x + 2 * sun[0], y + 2 * sun[1], size, size, 0), None, size / 2)
        for dx, dy in random.uniform(-size / 4, size / 4, (6, 2)):
            paint(canvas, (x + dx, y + dy, size * 0.6, size * 0.6, 0), _CANOPY * random.uniform(0.75, 1.2), size * 0.3)
        standing.append((x, y, size * 0.6))
    canvas *= (1 + rough * 0.6 + smooth_noise(random, rows, cols, 2.5) * 0.045)[..., None]
    return canvas, standing
