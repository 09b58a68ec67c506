"""Whether the parts of one outline are one object or several."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import shapely

from fressdet.geometry.boxes import Floats, from_corners


def separate_objects(parts: Sequence[Floats]) -> list[Floats]:
    """Group the parts' points. Parts join across a gap as wide as the widest part, as under a bridge or a crane."""
    if len(parts) < 2:
        return list(parts)
    gap = max(from_corners(part[None])[0, 3] for part in parts)
    hulls = shapely.convex_hull([shapely.multipoints(part) for part in parts])
    groups = np.arange(len(parts))
    for first, second in shapely.STRtree(hulls).query(hulls, "dwithin", gap).T:
        groups[groups == groups[second]] = groups[first]
    return [np.concatenate(list(compress(parts, groups == group))) for group in np.unique(groups)]
