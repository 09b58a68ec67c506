"""Files as cameras, agencies and other programs write them."""

import os

import h5py
import numpy as np
import PIL.Image
import PIL.ImageOps
import pytest
import rasterio
import rasterio.shutil
from rasterio.transform import Affine

from fressdet import InputError
from fressdet.raster.band_names import meaning
from fressdet.raster.bands import choose_bands
from fressdet.raster.gdal import GdalSource
from fressdet.raster.image import Image
from fressdet.raster.paths import search
from fressdet.raster.reader import open_source
from fressdet.raster.window import Window
from support import UTM, write_raster

CUBE = np.random.default_rng(0).integers(1, 256, (4, 70, 90), np.uint8)
COLOURS = ("red", "green", "blue", "nir")


def pixels_of(source, window=None):
    return np.stack(source.read(range(len(source.bands)), window or Window(0, 0, source.rows, source.cols)))


@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_one_tall_strip_has_no_holes(tmp_path, interleave):
    tall = np.tile(CUBE[:2], (1, 40, 1))
    source = open_source(write_raster(tmp_path / "a.tif", tall, compress="lzw", blockysize=2800, interleave=interleave))
    assert not source.is_hole([0, 1], Window(2000, 0, 500, 90))
    np.testing.assert_array_equal(pixels_of(source), tall)


def test_a_sparse_striped_file_still_has_holes(tmp_path):
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 9000, 9000, 1, dtype="uint8", sparse_ok=True) as dataset:
        dataset.write(CUBE[:1], window=((0, 70), (0, 90)))
    assert open_source(tmp_path / "a.tif").is_hole([0], Window(2000, 0, 500, 90))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_a_photo_is_read_as_viewers_show_it(tmp_path, orientation, suffix):
    exif, path = PIL.Image.Exif(), tmp_path / f"a.{suffix}"
    exif[274] = orientation
    PIL.Image.fromarray(CUBE[0]).save(path, exif=exif)
    with path.open("rb") as stream:
        shown = np.asarray(PIL.ImageOps.exif_transpose(PIL.Image.open(stream)))
    source = open_source(path)
    assert (source.rows, source.cols) == shown.shape
    np.testing.assert_allclose(pixels_of(source, Window(5, 9, 30, 41))[0], shown[5:35, 9:50], atol=2)
    assert ["EXIF orientation" in note for note in source.notes] == [True] * (orientation > 1)
    with path.open("rb") as stream:
        np.testing.assert_array_equal(pixels_of(open_source(PIL.Image.open(stream)))[0], shown)


def test_a_georeference_wins_over_an_exif_orientation(tmp_path):
    exif = PIL.Image.Exif()
    exif[274] = 6
    PIL.Image.fromarray(CUBE[0]).save(tmp_path / "a.jpg", exif=exif)
    (tmp_path / "a.jgw").write_text("2\n0\n0\n-2\n500001\n5299999\n")
    source = open_source(tmp_path / "a.jpg", crs=32633)
    assert (source.rows, source.cols) == (70, 90)
    assert "as a GIS shows it" in source.notes[0]


def save_pages(path, planes):
    first, *rest = map(PIL.Image.fromarray, planes)
    first.save(path, save_all=True, append_images=rest)
    return path


def test_a_smaller_second_page_is_left_out(tmp_path):
    source = open_source(save_pages(tmp_path / "a.tif", [CUBE[0], CUBE[1, :20, :30]]))
    np.testing.assert_array_equal(pixels_of(source), CUBE[:1])
    assert "left out 1 of its 2 pages" in source.notes[0]
    with pytest.raises(InputError, match="larger than the first page"):
        open_source(save_pages(tmp_path / "b.tif", [CUBE[1, :20, :30], CUBE[0]]))


@pytest.mark.parametrize("kind", ["array", "pages", "HDF5", "Zarr"])
def test_bands_last_is_advised_and_honoured(tmp_path, kind):
    image = last = np.ascontiguousarray(CUBE.transpose(1, 2, 0))
    if kind == "pages":
        image = save_pages(tmp_path / "a.tif", last)
    elif kind == "HDF5":
        with h5py.File(image := tmp_path / "a.h5", "w") as file:
            file["cube"] = last
    elif kind == "Zarr":
        image = write_raster(tmp_path / "a.zarr", last, "Zarr")
    advice = "give axes='row,col,band'"
    with pytest.raises(InputError, match=advice):
        choose_bands(open_source(image), 4)
    assert advice in choose_bands(open_source(image), 1, [1]).notes[0]
    source = open_source(image, "row,col,band")
    np.testing.assert_array_equal(pixels_of(source), CUBE)
    np.testing.assert_array_equal(source.read([3, 1], Window(5, 7, 20, 30)), CUBE[[3, 1], 5:25, 7:37])


def test_axes_leaves_a_picture_alone_and_says_so(tmp_path):
    source = open_source(write_raster(tmp_path / "a.png", CUBE[:3], "PNG"), "row,col,band")
    np.testing.assert_array_equal(pixels_of(source), CUBE[:3])
    assert "`axes` was not applied" in source.notes[0]


@pytest.mark.parametrize(("step", "size"), [(2, (35, 45)), (6, (12, 15)), (6, (11, 15))])
def test_coarser_bands_are_stacked_on_the_finest_grid(tmp_path, step, size):
    coarse = CUBE[1:2, : size[0], : size[1]]
    files = [
        write_raster(tmp_path / "b.tif", coarse, crs=UTM["crs"], transform=UTM["transform"] @ Affine.scale(step)),
        write_raster(tmp_path / "a.tif", CUBE[:1], **UTM),
    ]
    source = open_source(files)
    expected = coarse[0].repeat(step, 0).repeat(step, 1)
    assert source.georeference.affine == tuple(UTM["transform"])[:6]
    np.testing.assert_array_equal(pixels_of(source, Window(3, 5, 60, 81)), [expected[3:63, 5:86], CUBE[0, 3:63, 5:86]])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *[(name, "nir") for name in ("Near-infrared", "NIR", "near infrared", "Band 4: NIR", "NIR (842 nm)", "nir08")],
        *[(name, "rededge") for name in ("RedEdge", "Red edge-717", "RE")],
        *[(name, "b04") for name in ("B4", "B04", "SR_B4", "B4, central wavelength 665 nm")],
        ("B8A", "b8a"),
        ("Blue_475nm", "blue"),
        *[(name, None) for name in ("", "gray", "alpha", "Band 1", "550 nm")],
    ],
)
def test_the_usual_band_names_are_known(name, expected):
    assert meaning(name) == expected


def doubts(tmp_path, names, bands=None, **tags):
    path = write_raster(tmp_path / "a.tif", CUBE[: len(names or CUBE)], names=names, photometric="MINISBLACK", **tags)
    return " ".join(choose_bands(open_source(path), 4, bands, names=COLOURS).notes)


def test_bands_in_another_order_get_the_right_advice(tmp_path):
    assert "bands=[2, 3, 4, 1]" in doubts(tmp_path, ["Near-infrared", "Red", "Green", "Blue"])
    assert "bands=[3, 2, 1, 4]" in doubts(tmp_path, None, colorinterp=["blue", "green", "red", "undefined"])


def test_right_or_unknown_band_names_get_no_warning(tmp_path):
    assert not doubts(tmp_path, ["Red", "Green", "Blue", "Near-infrared"])
    assert not doubts(tmp_path, ["B4", "B3", "B2", "B8"])
    assert not doubts(tmp_path, ["NIR", "Red", "Green", "Blue"], [2, 3, 4, 1])


def test_a_missing_band_is_named_and_no_choice_is_advised(tmp_path):
    drone = doubts(tmp_path, ["Green", "Red", "RedEdge", "NIR"])
    assert "the blue band is missing" in drone
    assert "bands=" not in drone
    with pytest.raises(InputError, match="has 3 bands, and the model takes 4; the nir band is missing") as refusal:
        doubts(tmp_path, ["red", "green", "blue"])
    assert "bands=" not in str(refusal.value)
    assert "the nir band is missing" in doubts(tmp_path, ["red", "green", "blue"], [1, 2, 3, 1])


def test_more_bands_than_the_model_takes_get_the_right_choice(tmp_path):
    path = write_raster(tmp_path / "a.tif", CUBE[[0, 1, 2, 3, 0]], names=["Blue", "Green", "Red", "Red edge", "NIR"])
    with pytest.raises(InputError, match=r"has 5 bands, and the model takes 4; .* bands=\[3, 2, 1, 5\]"):
        choose_bands(open_source(path), 4, names=COLOURS)


def test_a_collar_does_not_make_a_colour_image_grey():
    collared = np.pad(CUBE[:3, :20, :20] // 8 + np.uint8(200), ((0, 0), (0, 100), (0, 100)))
    for pixels in (collared, collared * 0):
        assert choose_bands(open_source(pixels), None, merge_grey=True).data == (0, 1, 2)


def test_a_folder_search_follows_links_and_lists_what_it_skips(tmp_path):
    survey, plain = tmp_path / "survey", write_raster(tmp_path / "disk" / "b.tif", CUBE[:1], **UTM)
    write_raster(survey / "store.zarr", CUBE, "Zarr")
    os.symlink("../disk", survey / "linked")
    os.symlink("..", tmp_path / "disk" / "loop")
    rasterio.shutil.copy(plain, survey / "c.nc", driver="netCDF")
    rasterio.shutil.copy(plain, survey / "tiles.gpkg", driver="GPKG")
    for name in ("scan.ecw", "notes.txt", "c.nc.aux.xml"):
        (survey / name).touch()
    images, skipped = search(survey)
    assert [str(path.relative_to(survey)) for path in images] == ["c.nc", "linked/b.tif", "store.zarr"]
    assert [path.name for path in skipped] == ["scan.ecw", "tiles.gpkg"]


@pytest.mark.parametrize("layout", [{"tiled": True}, {"tiled": True, "interleave": "band"}, {"blockysize": 8}])
@pytest.mark.parametrize("zoom", [1, 2])
def test_overlapping_windows_decode_each_block_once(tmp_path, monkeypatch, layout, zoom):
    pixels = np.random.default_rng(1).integers(0, 256, (2, 900, 1100), np.uint8)
    source = open_source(write_raster(tmp_path / "a.tif", pixels, **layout))
    decoded, decode = np.zeros(pixels.shape[1:], int), GdalSource._decode

    def counting(self, indices, window):
        decoded[window.slices()] += 1
        return decode(self, indices, window)

    monkeypatch.setattr(GdalSource, "_decode", counting)
    image, plain = (Image(each, choose_bands(each, 2), zoom) for each in (source, open_source(pixels)))
    windows = [window.grown(70) for window in Window(0, 0, image.rows, image.cols).pieces(330 * zoom)]
    image.expect(windows)
    for window in windows:
        np.testing.assert_array_equal(image.read(window, [0, 0]).pixels, plain.read(window, [0, 0]).pixels)
    assert (decoded == 1).all()
