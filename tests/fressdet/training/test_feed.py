import multiprocessing
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
import torch

from fressdet.data.recipe import Recipe
from fressdet.data.sample import Sample
from fressdet.errors import FressDetError, InputError
from fressdet.model.locate import open_checkpoint
from fressdet.raster.bands.choice import BandChoice
from fressdet.training import feed, trainer
from fressdet.training.crops import CropSampler
from support import detections, plain_spec, write_dataset, write_raster

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the workers are forked")


def plain_feed(folder, side=200, **recipe):
    pixels = np.random.default_rng(0).integers(1, 255, (1, side, side), np.uint8)
    files, truth = (write_raster(folder / "a.tif", pixels),), detections([[90, 80, 20, 8, 0.3]])
    settings = Recipe(batch=2, crops=(64, 96), rotate=0.5, mosaic=0.3, **recipe)
    sampler = CropSampler([Sample(files, BandChoice((0,), ()), side, side, truth)], plain_spec(1), settings)
    return feed.Feed(sampler, None, 0)


def own_workers(before):
    return [child for child in multiprocessing.active_children() if child not in before]


@pytest.mark.parametrize(("side", "room"), [(200, 2), (200, 1), (1500, 2)], ids=["small", "no room", "in blocks"])
def test_workers_cut_the_batches_that_one_process_cuts(tmp_path, monkeypatch, side, room):
    monkeypatch.setattr(feed, "_ROOM_TO_SPARE", room)
    before = multiprocessing.active_children()
    alone, forked = plain_feed(tmp_path, side), feed.ForkedFeed(plain_feed(tmp_path, side), 3)
    with closing(alone), closing(forked):
        for step in range(5, 13):
            batch = forked.batch(step, 0)
            torch.testing.assert_close(batch, alone.batch(step, 0), atol=0, rtol=0)
            forked.note(torch.zeros(batch.is_labelled.shape))
    assert not own_workers(before)


def test_the_workers_mistakes_reach_the_checkpoint(tmp_path):
    alone, inner = plain_feed(tmp_path, revisit=0.5), plain_feed(tmp_path, revisit=0.5)
    with closing(alone), closing(feed.ForkedFeed(inner, 2)) as forked:
        errors = torch.rand(alone.batch(0, 0).is_labelled.shape)
        alone.note(errors)
        forked.batch(0, 0)
        forked.note(errors)
        forked.note(torch.zeros(forked.batch(1, 0).is_labelled.shape))
        torch.testing.assert_close(forked.batch(2, 0), alone.batch(2, 0))
    assert len(alone.sampler.mistakes) == 1
    np.testing.assert_equal(inner.sampler.mistakes, alone.sampler.mistakes)


def test_a_workers_bad_file_is_named(tmp_path):
    with closing(feed.ForkedFeed(plain_feed(tmp_path, 1500), 2)) as forked:
        (tmp_path / "a.tif").write_bytes(b"not a raster")
        with pytest.raises(InputError, match=r"a\.tif"):
            forked.batch(0, 0)


def test_a_killed_worker_ends_the_run_with_a_remedy(tmp_path):
    before = multiprocessing.active_children()
    with closing(feed.ForkedFeed(plain_feed(tmp_path), 1)) as forked:
        errors = torch.zeros(forked.batch(0, 0).is_labelled.shape)
        (worker,) = own_workers(before)
        worker.kill()
        worker.join()
        forked.note(errors)
        with pytest.raises(FressDetError, match="fewer threads"):
            forked.batch(1, 0)


def test_workers_end_with_a_killed_run_which_then_resumes(command, tmp_path, monkeypatch):
    data = write_dataset(tmp_path, "epochs: 2, validations: 1, revisit: 0.5")
    dying = """
import os, runpy, fressdet.training.trainer as trainer
trainer._SAVE_SECONDS, trainer.workers_for, step = 0, lambda *_: 2, trainer.Trainer._step
trainer.Trainer._step = lambda self: os.kill(os.getpid(), 9) if self.state.step == 3 else step(self)
runpy.run_module('fressdet')"""
    arguments = "train", data, "--arch", "size=small", "--out", tmp_path / "run"
    # The output's pipe closes only when the workers have ended too.
    assert subprocess.run([sys.executable, "-c", dying, *arguments], capture_output=True, timeout=120).returncode == -9
    monkeypatch.setattr(trainer, "workers_for", lambda *_: 2)
    assert command(*arguments, "--resume").code == 0
    assert open_checkpoint(tmp_path / "run" / "last.safetensors").training_state["step"] > 3
