import io

import numpy as np
import PIL.Image
import pytest
import rasterio

from fressdet import Detector, InputError, UsageError
from fressdet.errors import Remark, code_of
from fressdet.geometry.overlap import iou_matrix
from fressdet.pipeline.ground import pixel_size
from fressdet.pipeline.options import Options
from fressdet.raster.reader import open_source
from support import demo_with

METRES = 0.15  # of the synthetic scene's pixels


@pytest.fixture(scope="module")
def small():
    return Detector("demo-small")


@pytest.fixture(scope="module")
def declaring(tmp_path_factory):
    """It knows its pixel sizes, and that no bus is under 30 m long, which rules out every bus."""
    return Detector(demo_with(tmp_path_factory.mktemp("model"), pixel_sizes=(METRES, 0.2), lengths={"bus": (30, 40)}))


def placed(metres):
    return {"transform": rasterio.Affine(metres, 0, 500_000, 0, -metres, 5_300_000), "crs": 32633}


def tripled(scene):
    return scene.pixels.repeat(3, 1).repeat(3, 2)


def recall(found, scene, factor=1, without=""):
    truth = scene.truth[np.array(scene.truth.class_names)[scene.truth.class_ids] != without]
    return (iou_matrix(truth.boxes * (factor, factor, factor, factor, 1), found.boxes).max(1, initial=0) > 0.7).mean()


def names(found):
    return {found.class_names[class_id] for class_id in found.class_ids}


def test_scale_gives_boxes_in_the_image_as_it_came(small, scene):
    assert recall(small.detect(tripled(scene), scale=1 / 3), scene, 3) == 1


@pytest.mark.parametrize("stated", [placed(METRES / 3), {"pixel_size": METRES / 3}])
def test_a_stated_pixel_size_is_brought_into_the_models_range(declaring, scene, stated):
    found = declaring.detect(tripled(scene), **stated)
    assert recall(found, scene, 3, without="bus") == 1
    [line] = found.warnings
    assert isinstance(line, Remark)
    assert "resampled to 0.15 m" in line


def test_a_scale_of_one_forbids_resampling(declaring, scene):
    found = declaring.detect(tripled(scene), scale=1, **placed(METRES / 3))
    assert recall(found, scene, 3) < 0.5
    assert "resampled" not in map(code_of, found.warnings)


def test_a_model_with_no_range_is_not_resampled_unasked(small, scene):
    found = small.detect(tripled(scene), **placed(METRES / 3))
    assert recall(found, scene, 3) < 0.5
    assert "pixel_size" in map(code_of, found.warnings)


def test_pixels_that_are_far_too_coarse_are_not_enlarged(declaring, scene):
    assert "too far to resample" in declaring.detect(scene.pixels, **placed(10)).warnings[0]


def test_implausible_lengths_are_ruled_out_only_where_the_pixel_size_is_known(declaring, scene):
    assert "bus" in names(declaring.detect(scene.pixels))
    assert "bus" not in names(declaring.detect(scene.pixels, pixel_size=METRES))


def test_a_georeference_overrules_a_stated_pixel_size_and_says_so(small, scene):
    [line] = small.detect(scene.pixels, pixel_size=1, **placed(METRES)).warnings
    assert "`pixel_size` was not used" in line


@pytest.mark.parametrize("stated", [placed(METRES), {"pixel_size": METRES}])
def test_lengths_filter_in_metres(small, scene, stated):
    metres = small.detect(scene.pixels).boxes[:, 2] * METRES
    wanted = metres[(metres > 6) & (metres < 10)]
    assert 0 < len(wanted) < len(metres)
    found = small.detect(scene.pixels, min_length=6, max_length=10, **stated)
    assert found.boxes[:, 2] * METRES == pytest.approx(wanted)


def test_lengths_need_a_pixel_size(small, scene):
    with pytest.raises(InputError, match="pixel_size=METRES"):
        small.detect(scene.pixels, min_length=6)


def test_each_class_may_have_its_own_confidence(small, scene):
    every = small.detect(scene.pixels)
    found = small.detect(scene.pixels, conf={"car": 1.0})
    assert "car" in names(every)
    assert found.scores.tolist() == every.scores[every.class_ids != every.class_names.index("car")].tolist()


def test_a_confidence_for_an_unknown_class_is_refused(small, scene):
    with pytest.raises(UsageError, match="`conf` must be among"):
        small.detect(scene.pixels, conf={"boat": 0.5})


def frame(path, size, pitch):
    """Tagged as 4000 by 3000 px, 70 m up, behind a lens of 35 mm, so its diagonal spans 70 * 43.27 / 35 m."""
    exif = PIL.Image.Exif()
    exif.get_ifd(0x8769).update({0xA405: 35, 0xA002: 4000, 0xA003: 3000})
    xmp = f'<x:xmpmeta drone-dji:RelativeAltitude="+70.0" drone-dji:GimbalPitchDegree="{pitch}"/>'
    stream = io.BytesIO()
    PIL.Image.new("RGB", size).save(stream, "JPEG", exif=exif, xmp=xmp.encode())
    path.write_bytes(stream.getvalue())
    return open_source(path)


@pytest.mark.parametrize(
    ("size", "pitch", "metres"),
    [((400, 300), -90, 0.173), ((400, 300), -30, 0.346), ((400, 300), -5, None), ((300, 300), -90, None)],
    ids=["shrunken", "slanted", "toward the horizon", "cropped"],
)
def test_a_frames_tags_give_its_pixel_size(tmp_path, size, pitch, metres):
    tagged = pixel_size(frame(tmp_path / "frame.jpg", size, pitch), Options())
    assert (tagged and round(tagged.mean, 3)) == metres
