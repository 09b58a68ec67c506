"""The pictures that stand in for the images of a kept class."""

import numpy as np
import pytest
import torch

import fressdet
from fressdet.model.locate import open_checkpoint
from fressdet.network.fused.library import best_build
from fressdet.training.batch import Batch
from fressdet.training.teacher import Teacher
from support import write_dataset

BICYCLE, VEHICLE = 1, 2


def teacher_of(kept, steps):
    start = open_checkpoint("thermal")
    teacher = Teacher(start.spec, start.weights, kept, torch.device("cpu"))
    teacher.dream(steps, best_build(), [0])
    return teacher


def blank_batch(crops, rows, cols):
    flags = torch.ones(crops, 1, dtype=torch.bool)
    return Batch(torch.zeros(crops, 1, rows, cols), torch.ones(crops, 1, 5), flags.long(), flags, ~flags)


@pytest.fixture(scope="module")
def teacher():
    return teacher_of([BICYCLE, VEHICLE], steps=10)


def test_the_teacher_sees_each_kept_class_in_them_and_none_on_blank_ground(teacher):
    batch = teacher.teach(teacher.with_dreams(blank_batch(1, 256, 320), [1]), best_build())
    blank, dreamt = batch.kept_scores.amax(1)
    assert blank.max() < 0.1
    assert dreamt.min() > 0.4
    (band,) = teacher.checkpoint.spec.bands
    assert band.low - 0.01 <= batch.pixels[1].min() < batch.pixels[1].max() <= band.high + 0.01


def test_they_follow_the_labelled_crops_and_hold_no_target(teacher):
    batch = teacher.with_dreams(blank_batch(6, 64, 128), [1])
    assert batch.pixels.shape == (8, 1, 64, 128)
    assert batch.is_target[:, 0].tolist() == [True] * 6 + [False] * 2
    assert not batch.is_ignored.any()


def test_a_seed_decides_them(teacher):
    again = teacher_of([BICYCLE, VEHICLE], steps=10)
    first, same, other = (
        own.with_dreams(blank_batch(1, 96, 96), [seed]).pixels for own, seed in ((teacher, 1), (again, 1), (again, 2))
    )
    np.testing.assert_array_equal(first, same)
    assert not torch.equal(first, other)


def test_a_run_of_a_few_steps_waits_for_none():
    batch = blank_batch(1, 64, 64)
    assert teacher_of([VEHICLE], steps=2).with_dreams(batch, [1]) is batch


def test_each_step_of_a_run_that_adds_a_class_has_them(tmp_path, monkeypatch):
    data = write_dataset(tmp_path, "epochs: 5, validations: 1", images=1)
    data.write_text(data.read_text().replace("[car, decoy, truck, bus]", "shed"))
    (tmp_path / "labels" / "0.txt").write_text("0 0.1 0.1 0.15 0.12")
    sheets, with_background = [], Batch.with_background

    def noting(batch, pixels):
        sheets.append(pixels)
        return with_background(batch, pixels)

    monkeypatch.setattr(Batch, "with_background", noting)
    fressdet.train(data, tmp_path / "run", start="demo-small", add_classes=True, quiet=True)
    assert len(sheets) == 5
    assert not torch.equal(*sheets[:2])
