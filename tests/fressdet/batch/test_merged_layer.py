import errno
import gc
import tempfile

import pytest

from fressdet.batch.merged_layer import MergedLayer
from fressdet.errors import InputError
from fressdet.outputs import spool
from fressdet.pipeline.scan import Scan
from support import UTM, features, write_raster

DETECT = ("detect", "in", "--model", "demo-small", "--threads", "1", "--out", "out/all.geojson")


@pytest.fixture(autouse=True)
def inputs(scene, tmp_path):
    write_raster(tmp_path / "in" / "a.tif", 0 * scene.pixels[:, :64, :64], **UTM)
    for name in "bc":
        write_raster(tmp_path / "in" / f"{name}.tif", scene.pixels, **UTM)


def test_rows_that_waited_on_disk_give_the_same_layer(command, scene, tmp_path, monkeypatch):
    command(*DETECT)
    from_memory = features(tmp_path / "out" / "all.geojson")
    monkeypatch.setattr(spool, "_MOST_BYTES_IN_MEMORY", 1)
    assert command(*DETECT).code == 0
    assert len(from_memory) == 2 * len(scene.truth)
    assert features(tmp_path / "out" / "all.geojson") == from_memory
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["all.geojson"]


def test_with_no_room_for_waiting_rows_the_old_layer_stays(command, tmp_path, monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    command(*DETECT)
    old = (tmp_path / "out" / "all.geojson").read_bytes()
    monkeypatch.setattr(spool, "_MOST_BYTES_IN_MEMORY", 1)
    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    outcome = command(*DETECT, "--pixel-coords")
    assert outcome.code == 1
    assert "all.geojson: cannot be written (No space left on device)" in outcome.err
    assert (tmp_path / "out" / "all.geojson").read_bytes() == old


def test_an_input_that_fails_after_its_rows_were_made_leaves_none(command, tmp_path, monkeypatch):
    def searched(scan, result_of, real=Scan.searched):
        if scan.image.source.name.endswith("b.tif"):
            raise InputError("b.tif: fails late")
        return real(scan, result_of)

    monkeypatch.setattr(Scan, "searched", searched)
    assert command(*DETECT).code == 1
    assert {row["properties"]["source"] for row in features(tmp_path / "out" / "all.geojson")} == {"in/c.tif"}


def test_finished_inputs_are_not_held_until_the_layer_is_written(command, tmp_path, monkeypatch):
    held = []

    def write(layer, record, real=MergedLayer.write):
        gc.collect()
        held.extend(each.image.source.name for each in gc.get_objects() if type(each) is Scan)
        return real(layer, record)

    monkeypatch.setattr(MergedLayer, "write", write)
    command(*DETECT)
    assert "in/c.tif" in held  # the last one, which shows that the search works
    assert "in/b.tif" not in held


def test_a_mosaic_goes_to_one_file_in_a_folder(command, scene, tmp_path):
    assert command("detect", "in/b.tif", "in/c.tif", "--mosaic", "--model", "demo-small", "--out", "out/").code == 0
    (layer,) = (tmp_path / "out").glob("*.geojson")
    assert len(features(layer)) == len(scene.truth)
