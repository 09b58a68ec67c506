"""Files as each format's first version wrote them. They are never made again: users hold files just like them.

The model's weights are a short repeating pattern, so that it compresses.
"""

import json
import lzma
from pathlib import Path

import numpy as np
import pytest

from fressdet.batch.journal import open_journal
from fressdet.data.dataset_file import load_dataset
from fressdet.loading import Hardware, load_backend
from fressdet.pipeline.tiling import Tile
from fressdet.runtime.engine_file import Profile, read_engine
from support import plain_spec

FIRST = Path(__file__).parent / "1"


def unpacked(name, folder):
    (folder / name).write_bytes(lzma.decompress((FIRST / f"{name}.xz").read_bytes()))
    return folder / name


@pytest.mark.parametrize("name", ["model.safetensors", "model.onnx"])
def test_a_model_gives_the_outputs_that_it_always_did(name, tmp_path):
    backend = load_backend(unpacked(name, tmp_path), Hardware())
    assert backend.spec == plain_spec(2)
    prediction = backend.run((np.arange(2 * 32 * 64) * 7 % 255).astype(np.float32).reshape(1, 2, 32, 64))
    for field, expected in json.loads((FIRST / "outputs.json").read_text()).items():
        np.testing.assert_allclose(getattr(prediction, field)[0], expected, atol=3e-3, rtol=1e-3)


def test_an_engines_metadata():
    _, info = read_engine(FIRST / "model.engine")
    assert (info.spec, info.profile, info.capability) == (plain_spec(2), Profile(2, 1024), 86)


def test_batch_progress(tmp_path):
    with open_journal(unpacked("job.progress", tmp_path)) as journal:
        assert journal.begin_job({"conf": 0.5, "an option added later": None}) == []
        assert journal.begin_input("b.tif", [2]) == (False, {"boxes": 3})
        found = journal.result("a.tif", Tile(1, 2, None, None)).found
    assert (found.boxes.tolist(), found.scores.tolist(), found.class_ids.tolist()) == ([[1, 2, 4, 3, 0.5]], [0.9], [1])


def test_a_dataset_file():
    dataset = load_dataset(FIRST / "dataset.yaml")
    assert (dataset.classes, dataset.point_radius, dataset.recipe.crops) == (("car", "bus"), (6, "m"), (64, 128))
