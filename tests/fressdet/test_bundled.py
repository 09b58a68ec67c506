import json

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely

from fressdet import Detector
from fressdet.model.locate import BUNDLED, open_checkpoint
from fressdet.synthetic.sample import make_sample, true_subject
from support import ROOT, real_data, shapely_iou, write_raster
from support.sentinel2 import CRS, GRID, NAMES, write_product, zipped


@pytest.fixture
def validate(command):
    def figures(name, *options):
        real_data(name)
        return json.loads(command("eval", ROOT / "recipes" / f"{name}.yaml", "--model", name, "--json", *options).out)

    return figures


def test_ships_keeps_its_accuracy_upright_and_turned(validate):
    figures = validate("ships", "--rotate", 90)
    for row in (figures, *figures["rotation"]):
        assert row["ap50"] >= 95
        assert row["ap"] >= 54


def test_trees_keeps_its_accuracy(validate):
    figures = validate("trees")
    assert figures["matching"] == "distance"
    assert figures["f_score"] >= 0.80


def test_thermal_keeps_its_accuracy(validate):
    figures = validate("thermal")
    assert Detector("thermal").classes == ("person", "bicycle", "vehicle")
    assert figures["ap50"] >= 50
    assert figures["ap"] >= 23


def test_vessels_keeps_its_accuracy_on_a_port_that_it_learned_from(validate):
    figures = validate("vessels")
    assert figures["ap50"] >= 97
    assert figures["ap"] >= 64
    assert open_checkpoint("vessels").spec.resolution == pytest.approx(8.3, abs=0.1)


def test_vessels_gives_a_sentinel2_product_the_boxes_of_its_pixels_in_a_plain_file(command, tmp_path):
    with rasterio.open(real_data("vessels", "images", "val") / "durban.tif") as port:
        pixels = port.read(window=((200, 712), (500, 1012)))
    pixels[3] = pixels[3, ::2, ::2].repeat(2, 0).repeat(2, 1)  # a product has B11 at 20 m
    images = {
        "product": zipped(write_product(tmp_path, pixels + 1000)),
        "plain": write_raster(tmp_path / "plain.tif", pixels, names=NAMES, crs=CRS, transform=GRID),
    }
    corners = {}
    for name, image in images.items():
        outcome = command("detect", image, "--model", "vessels", "--out", f"{name}.gpkg")
        assert outcome.code == 0
        assert "warning" not in outcome.err.lower()
        corners[name] = shapely.get_coordinates(shapely.from_wkb(pyogrio.raw.read(tmp_path / f"{name}.gpkg")[2]))
    assert len(corners["plain"]) >= 5 * 5
    np.testing.assert_allclose(corners["product"], corners["plain"], rtol=0, atol=0.01)


@pytest.mark.parametrize("name", [name for name in BUNDLED if true_subject(open_checkpoint(name).spec)])
def test_each_model_puts_its_boxes_on_the_objects_of_its_synthetic_sample(name):
    sample = make_sample(open_checkpoint(name).spec, 320, 384)
    found = Detector(name).detect(sample.pixels)
    are_near = np.linalg.norm(found.boxes[:, None, :2] - sample.centres, axis=2) < 6
    assert are_near.any(1).all()
    assert are_near.any(0).mean() >= 0.75


def test_aerial_finds_the_vehicles_of_a_bus_depot():
    folder = real_data("samples", "dota")
    lines = [line.split() for line in (folder / "labelTxt" / "P1888.txt").read_text().splitlines()]
    vehicles = np.array([line[:8] for line in lines if len(line) > 8 and "vehicle" in line[8]], float)
    found = Detector("aerial").detect(folder / "images" / "P1888.png")
    assert (shapely_iou(vehicles.reshape(-1, 4, 2), found.corners).max(1) > 0.3).mean() >= 0.85
