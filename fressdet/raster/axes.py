"""The order of a cube's axes, where its file does not say."""

AXIS_ORDERS = ("band,row,col", "row,col,band", "band,col,row")
BANDS_FIRST, BANDS_LAST, WIDTH_FIRST = AXIS_ORDERS

_MODA_SHAPE = (8, 1200, 900)  # the paper's dataset puts the width first


def guess_axes(shape: tuple[int, ...]) -> str:
    if shape == _MODA_SHAPE:
        return WIDTH_FIRST
    return BANDS_LAST if len(shape) == 3 and shape[2] < min(shape[:2]) else BANDS_FIRST


def to_bands_first(axes: str, dimensions: int) -> list[int]:
    """Return the transposition that gives (band, row, col), or (row, col) for two dimensions."""
    stored = [axis for axis in axes.split(",") if dimensions == 3 or axis != "band"]
    if dimensions != len(stored):
        return list(range(dimensions))  # left as it is, for `ArraySource` to refuse
    return [stored.index(axis) for axis in BANDS_FIRST.split(",") if axis in stored]
