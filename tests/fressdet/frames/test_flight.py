import json
import shutil
from dataclasses import replace

import numpy as np
import PIL.Image
import pytest
import shapely

from fressdet import Detector
from fressdet.errors import code_of
from fressdet.frames.aligning import align
from fressdet.frames.pictures import detail_of
from fressdet.frames.placing import place_frames
from fressdet.pipeline.options import Options
from fressdet.raster.reader import Hints
from support import as_named, features, write_raster
from support.flight import LOCAL, Drone, Shot, f_score
from support.gis import write_layer

FRAMES = ("detect", "--frames", "--model", "demo-small", "--threads", 1)
WITHIN = 10  # pixels, which are 1.5 m


@pytest.fixture(scope="module")
def small():
    return Detector("demo-small", threads=1)


@pytest.fixture(scope="module")
def drone(scene):
    return Drone(scene.pixels, 0.15, (256, 192))


@pytest.fixture(scope="module")
def card(drone, tmp_path_factory):
    """Three strips of four frames. The middle one is tagged half a turn off."""
    return drone.fly(tmp_path_factory.mktemp("card"), drone.survey(forward=0.35, sideways=0.55), turned=range(4, 8))


@pytest.fixture(scope="module")
def found(small, card):
    return small.detect(card, frames=True)


def test_each_object_comes_out_once_in_its_place(found, drone, scene):
    assert f_score(drone.in_picture(found), scene.truth.boxes[:, :2], WITHIN) == 1
    assert found.columns["views"].max() >= 4
    assert "height_corrected" not in map(code_of, found.warnings)


def test_boxes_have_their_true_length_and_bearing(found, drone, scene):
    truth = scene.truth.boxes[
        np.linalg.norm(drone.in_picture(found)[:, None] - scene.truth.boxes[:, :2], axis=2).argmin(1)
    ]
    rows = [feature["properties"] for feature in found.__geo_interface__["features"]]
    np.testing.assert_allclose([row["length_m"] for row in rows], truth[:, 2] * 0.15, rtol=0.15)
    assert np.abs((np.array([row["bearing"] for row in rows]) - np.degrees(truth[:, 4])) % 180 - 90).max() < 8


def test_a_strip_that_is_tagged_half_a_turn_off_is_turned(found):
    (note,) = (note for note in found.warnings if code_of(note) == "half_turn")
    assert "0004.tif" in note
    assert "3 more" in note


def test_a_slanted_flight_whose_heights_are_a_fifth_off(small, drone, scene, tmp_path):
    generator = np.random.default_rng(0)
    for index, shot in enumerate(drone.survey(-62, 0.35, 0.55)):
        drone.save(tmp_path / f"{index:02}.tif", shot, replace(shot, height=shot.height * 1.2).noisy(generator))
    found = small.detect(tmp_path, frames=True)
    assert f_score(drone.in_picture(found), scene.truth.boxes[:, :2], WITHIN) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_frames_at_45_degrees_agree_on_their_far_ground(drone, tmp_path, seed):
    shots = drone.survey(-45, 0.35, 0.55)
    files = {str(path): (str(path),) for path in sorted(drone.fly(tmp_path, shots, seed).iterdir())}
    placed = place_frames(files, Hints(), Options(frames=True))
    greys = (PIL.Image.fromarray(drone.see(shot).mean(0).astype(np.uint8)) for shot in shots)
    cameras = align(placed.frames, list(map(detail_of, greys))).cameras
    ground = np.mgrid[5:65:10, -45:0:10].reshape(2, -1).T
    places = np.full((len(shots), *ground.shape), np.nan)
    for place, shot, camera in zip(places, shots, cameras, strict=True):
        seen = (
            np.column_stack([ground - (shot.east, shot.north), [-shot.height] * len(ground)]) @ np.array(shot.axes()).T
        )
        pixels = seen[:, :2] / seen[:, 2:] * drone.focal + np.divide(drone.size, 2)
        inside = ((pixels > 0) & (pixels < drone.size)).all(1)
        place[inside] = camera.to_ground(pixels[inside])[:, :2]
    assert np.sqrt(np.nanvar(places, axis=0).sum(1).mean()) < 0.045  # metres, a third of a pixel


def test_an_object_that_only_one_frame_of_many_shows_is_left_out(small, drone, scene, tmp_path):
    shots = [Shot(30 + step, -24, drone.focal * 0.15) for step in range(5)]
    middle = np.linalg.norm(scene.truth.boxes[:, :2] - (213, 160), axis=1).argmin()
    (left, top), (right, bottom) = (
        function(scene.truth.corners[middle], 0).astype(int) for function in (np.min, np.max)
    )
    gone = scene.pixels.copy()
    gone[:, top - 3 : bottom + 3, left - 3 : right + 3] = np.median(gone, (1, 2), keepdims=True)
    for index, shot in enumerate(shots):
        (replace(drone, picture=gone) if index else drone).save(tmp_path / f"{index}.tif", shot)
    found = small.detect(tmp_path, frames=True)
    assert "seen_rarely" in map(code_of, found.warnings)
    assert np.linalg.norm(drone.in_picture(found) - scene.truth.boxes[middle, :2], axis=1).min() > WITHIN


def test_the_command_resumes_previews_and_names_a_bad_frame(command, card, found, scene, stop_after, tmp_path):
    shutil.copytree(card, tmp_path / "card")
    write_raster(tmp_path / "card" / "untagged.tif", scene.pixels[:, :32, :32])
    job = *FRAMES, "card", "--out", "a.geojson", "--preview", "--report", "report.json"
    stop_after(5)
    assert command(*job).code == 130
    outcome = command(*job)
    assert outcome.code == 1
    assert "5 tiles done" in outcome.err
    assert as_named("error: card/untagged.tif: its tags give no position") in outcome.err
    expected = found.__geo_interface__["features"]
    assert [box["geometry"] for box in features(tmp_path / "a.geojson")] == [box["geometry"] for box in expected]
    assert sum(row["boxes"] for row in json.loads((tmp_path / "report.json").read_text())["inputs"]) == len(found)
    assert np.asarray(PIL.Image.open(tmp_path / "a.preview.png")).any(2).mean() > 0.6


def test_an_area_keeps_its_own_objects(command, card, scene, tmp_path):
    area = write_layer(tmp_path / "area.gpkg", [shapely.box(0, -48, 14, 0)], LOCAL)
    inside = (scene.truth.boxes[:, 0] * 0.15 < 14).sum()
    assert command(*FRAMES, card, "--area", area, "--out", "a.geojson").code == 0
    assert len(features(tmp_path / "a.geojson")) == inside > 0
    write_layer(tmp_path / "far.gpkg", [shapely.box(900, 0, 999, 99)], LOCAL)
    assert "misses" in command(*FRAMES, card, "--area", "far.gpkg").err


def test_without_the_flag_one_line_suggests_it(command, card):
    outcome = command("detect", *sorted(card.iterdir())[:3], "--model", "demo-small", "--threads", 1)
    assert outcome.err.count("add --frames") == 1


def test_featureless_frames_are_placed_by_their_tags_and_say_so(small, drone, scene, tmp_path):
    blank = replace(drone, picture=np.full_like(scene.pixels, 90))
    found = small.detect(blank.fly(tmp_path, drone.survey()[:2]), frames=True)
    assert "frame_unmatched" in map(code_of, found.warnings)
    assert list(found.columns) == ["source", "views"]
