"""What a drone frame's EXIF and XMP say of its camera and of where it looked.

DJI and newer Autel cameras give the gimbal's angles, and Parrot the camera's: yaw, pitch and roll in that order, in
north-east-down axes, with a pitch of 0 at the horizon. Pix4D's `Camera` tags, which older Autel cameras and MicaSense
write, are those of an aircraft whose camera looks straight down, with the top of the picture ahead.
"""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fressdet.geometry.boxes import Floats
from fressdet.raster.georeferencing.lens import Lens

if TYPE_CHECKING:
    from fressdet.raster.sources.source import Source

LEAST_HEIGHT = 3.0  # m; lower frames were taken at take-off, or from a hill above the ground that they show
LEAST_DIP = 20.0  # degrees below the horizon

_FILM_DIAGONAL = 43.27  # mm
_FILM_WIDTH = 35.0  # mm, for a wide picture, which is cut from a sensor of 3 by 2 (36) or of 4 by 3 (34.6)
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}  # in each FocalPlaneResolutionUnit
_TURNS = {3: 180.0, 6: 90.0, 8: -90.0}  # clockwise, by which each EXIF orientation shows the stored picture
_HEIGHT_DOUBT = 1.4  # the height is over the take-off point, and not over the ground in the picture
_RTK_FIXED = 50
_NUMBER = r"[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_NED_TO_ENU = np.array([(0, 1, 0), (1, 0, 0), (0, 0, -1)])
_LOOKING_AHEAD = np.array([(0, 0, 1), (1, 0, 0), (0, 1, 0)])  # from a camera's axes to those of its carrier
_LOOKING_DOWN = np.array([(0, -1, 0), (1, 0, 0), (0, 0, 1)])

Tags = Mapping[str, str]


class Attitude(NamedTuple):
    rotation: Floats  # from the picture's right, down and ahead, to east, true north and up
    is_rough: bool  # it is the aircraft's, and not measured at the camera

    @property
    def dip(self) -> float:
        """Degrees below the horizon."""
        return math.degrees(math.asin(np.clip(-self.rotation[2, 2], -1, 1)))


class FramePixel(NamedTuple):
    metres: float  # at the frame's centre
    doubt: float  # the factor by which it may be off elsewhere in the frame


def frame_pixel_size(source: "Source") -> FramePixel | None:
    """Return the ground size of a frame's pixels, or None if its tags do not give it."""
    tags = source.camera_tags()
    height = read_height(tags)
    if height is None or height < LEAST_HEIGHT:
        return None
    attitude = read_attitude(tags, yaw_if_none=0.0)
    if attitude is None or attitude.dip < LEAST_DIP:
        return None
    lens = read_lens(tags, source.rows, source.cols)
    return lens and pixel_at(lens, height, attitude.dip)


def pixel_at(lens: Lens, height: float, dip_degrees: float) -> FramePixel:
    dip, half_view = math.radians(dip_degrees), math.atan(lens.rows / 2 / lens.focal[1])
    # Along the rows' top edge, the ground is this many times as far along the lens's axis as at the centre.
    farthest = math.sin(dip) * math.cos(half_view) / max(math.sin(dip - half_view), 0.05)
    return FramePixel(height / math.sin(dip) / lens.focal[0], _HEIGHT_DOUBT * farthest)


def read_position(tags: Tags) -> tuple[float, float] | None:
    """Return the longitude and the latitude. Some DJI cameras misspell the first."""
    longitude = _xmp_number(tags, "GpsLongitude", "GpsLongtitude") or _exif_degrees(tags, "GPSLongitude", "W")
    latitude = _xmp_number(tags, "GpsLatitude") or _exif_degrees(tags, "GPSLatitude", "S")
    return None if longitude is None or latitude is None else (longitude, latitude)


def read_height(tags: Tags) -> float | None:
    """Return the metres above the take-off point."""
    return _xmp_number(tags, "RelativeAltitude", "AboveGroundAltitude")


def read_surveyed_altitude(tags: Tags) -> float | None:
    """Return the altitude, if RTK fixed the position to centimetres. Any other may be tens of metres off."""
    return _xmp_number(tags, "AbsoluteAltitude") if _xmp_number(tags, "RtkFlag") == _RTK_FIXED else None


def is_zoomed_digitally(tags: Tags) -> bool:
    return (_exif_number(tags, "DigitalZoomRatio") or 1) > 1.01


def read_attitude(tags: Tags, yaw_if_none: float | None = None) -> Attitude | None:
    forms = (
        ("Gimbal{}Degree", _LOOKING_AHEAD, 1.0),
        ("Camera{}Degree", _LOOKING_AHEAD, 1.0),
        ("Camera:{}", _LOOKING_DOWN, 1.0),
        ("Irradiance{}", _LOOKING_DOWN, 1.0),  # MicaSense's light sensor
        ("DLS:{}", _LOOKING_DOWN, math.degrees(1)),
    )
    for name, mounting, to_degrees in forms:
        yaw, pitch, roll = (_xmp_number(tags, name.format(angle)) for angle in ("Yaw", "Pitch", "Roll"))
        yaw = yaw_if_none if yaw is None else yaw
        if yaw is None or pitch is None:
            continue
        yaw, pitch, roll = (to_degrees * angle for angle in (yaw, pitch, roll or 0.0))
        if max(abs(yaw), abs(roll), 2 * abs(pitch)) > 360:
            return None
        if name == "Camera:{}" and pitch <= -30:  # some Autel cameras count it from the horizon
            mounting = _LOOKING_AHEAD
        shown = _about(2, -_TURNS.get(int(_exif_number(tags, "Orientation") or 1), 0.0))
        rotation = _NED_TO_ENU @ _about(2, yaw) @ _about(1, pitch) @ _about(0, roll) @ mounting @ shown
        return Attitude(rotation, name.startswith(("Irradiance", "DLS")))
    return None


def read_lens(tags: Tags, rows: int, cols: int) -> Lens | None:
    """Return the lens in the frame's own pixels, which holds for a shrunken copy too. A cropped one has none."""
    tagged = _exif_number(tags, "PixelXDimension"), _exif_number(tags, "PixelYDimension")
    longest, shortest = max(rows, cols), min(rows, cols)
    shrink = 1.0
    if tagged[0] and tagged[1]:
        first, second = sorted((tagged[0], tagged[1]))
        if not math.isclose(longest / shortest, second / first, rel_tol=0.02):
            return None
        shrink = longest / second
    lens = _dji_lens(tags, rows, cols, shrink) or _pix4d_lens(tags, rows, cols, shrink)
    if lens is None and (focal := _plain_focal(tags, longest, shortest, shrink)):
        lens = Lens(rows, cols, (focal, focal), (cols / 2, rows / 2))
    if lens and _exif_number(tags, "Orientation") in _TURNS:  # what is not symmetric was measured before the turn
        lens = lens._replace(centre=(cols / 2, rows / 2), tangential=(0.0, 0.0))
    return lens if lens and 0.2 < min(lens.focal) / longest <= max(lens.focal) / longest < 100 else None


def _dji_lens(tags: Tags, rows: int, cols: int, shrink: float) -> Lens | None:
    if middle := _xmp_number(tags, "CalibratedOpticalCenterX"):  # it survives an editor that corrects the EXIF's size
        shrink = (
            shrink if math.isclose(2 * middle * shrink, max(rows, cols), rel_tol=0.1) else max(rows, cols) / 2 / middle
        )
    calibration = _xmp_numbers(tags, "DewarpData")[-9:]
    if len(calibration) == 9 and _xmp_number(tags, "DewarpFlag") != 1:
        fx, fy, right, down, k1, k2, p1, p2, k3 = calibration
        centre = cols / 2 + right * shrink, rows / 2 + down * shrink
        return Lens(rows, cols, (fx * shrink, fy * shrink), centre, (k1, k2, k3), (p1, p2), is_calibrated=True)
    focal = _xmp_number(tags, "CalibratedFocalLength")
    return Lens(rows, cols, (focal * shrink,) * 2, (cols / 2, rows / 2)) if focal else None


def _pix4d_lens(tags: Tags, rows: int, cols: int, shrink: float) -> Lens | None:
    focal, density = _xmp_number(tags, "PerspectiveFocalLength"), _pixels_a_millimetre(tags)
    if not focal or not density:
        return None
    in_pixels = _xmp_text(tags, "PerspectiveFocalLengthUnits") != "mm" and focal > 200  # MicaSense's early firmware
    focal *= shrink if in_pixels else shrink * density
    point = [value * density * shrink for value in _xmp_numbers(tags, "PrincipalPoint")]
    lens = Lens(rows, cols, (focal, focal), (point[0], point[1]) if len(point) == 2 else (cols / 2, rows / 2))
    if len(distortion := _xmp_numbers(tags, "PerspectiveDistortion")) != 5:
        return lens
    k1, k2, k3, p1, p2 = distortion
    return lens._replace(radial=(k1, k2, k3), tangential=(p1, p2), is_calibrated=True)


def _plain_focal(tags: Tags, longest: int, shortest: int, shrink: float) -> float | None:
    """Use the sensor's own measures, unless they contradict the rounded equivalent for 35 mm film."""
    exact = (_exif_number(tags, "FocalLength") or 0) * (_pixels_a_millimetre(tags) or 0) * shrink
    density = math.hypot(longest, shortest) / _FILM_DIAGONAL if longest < 1.55 * shortest else longest / _FILM_WIDTH
    rounded = (_exif_number(tags, "FocalLengthIn35mmFilm") or 0) * density
    return exact if not rounded or math.isclose(exact, rounded, rel_tol=0.1) else rounded


def _pixels_a_millimetre(tags: Tags) -> float | None:
    density, unit = _exif_number(tags, "FocalPlaneXResolution"), _exif_number(tags, "FocalPlaneResolutionUnit") or 2
    return density / _MILLIMETRES[int(unit)] if density and unit in _MILLIMETRES else None


def _about(axis: int, degrees: float) -> Floats:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    cos, sin, rotation = math.cos(math.radians(degrees)), math.sin(math.radians(degrees)), np.eye(3)
    rotation[[first, first, second, second], [first, second, first, second]] = cos, -sin, sin, cos
    return rotation


def _exif_number(tags: Tags, name: str) -> float | None:
    return next(iter(_numbers(tags.get(f"EXIF_{name}", ""))), None)


def _exif_degrees(tags: Tags, name: str, negative: str) -> float | None:
    parts, side = _numbers(tags.get(f"EXIF_{name}", "")), tags.get(f"EXIF_{name}Ref", "").strip().upper()
    if not parts or not side:
        return None
    return sum(abs(part) / 60**place for place, part in enumerate(parts[:3])) * (-1 if side[0] == negative else 1)


def _xmp_number(tags: Tags, *names: str) -> float | None:
    """Return the first of these properties that is there."""
    return next((numbers[0] for name in names if (numbers := _xmp_numbers(tags, name))), None)


def _xmp_numbers(tags: Tags, name: str) -> list[float]:
    return _numbers(re.sub(r"<[^<>]*>", " ", _xmp_text(tags, name)))


def _xmp_text(tags: Tags, name: str) -> str:
    """Return a property that is an attribute or an element. A name with no prefix is taken in any maker's namespace."""
    name = name if ":" in name else f":{name}"
    pattern = rf"{name}(?:\s*=\s*[\"']([^\"']*)|>(.{{0,1000}}?)</[\w-]*{name}>)"
    match = re.search(pattern, tags.get("xml:XMP", ""), re.DOTALL)
    return (match[1] or match[2] or "").strip() if match else ""


def _numbers(text: str) -> list[float]:
    """Return the finite numbers and fractions in a text."""
    values = (float(top) / float(bottom or 1) for top, bottom in re.findall(rf"({_NUMBER})(?:/([1-9]\d*))?", text))
    return list(filter(math.isfinite, values))
