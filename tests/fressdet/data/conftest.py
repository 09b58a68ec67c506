import numpy as np
import pytest

from fressdet.data.dataset_file import load_dataset
from fressdet.data.splits import read_split
from support import UTM, write_raster


@pytest.fixture
def labelled(tmp_path):
    """Reads `images/a.tif`, which is wider than it is tall, with the given files and keys."""
    write_raster(tmp_path / "images" / "a.tif", np.zeros((1, 200, 320), np.uint8), **UTM)

    def read(files, keys="", names="[ship]"):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)
        (tmp_path / "d.yaml").write_text(f"train: images\nnames: {names}\n{keys}")
        return read_split(load_dataset(tmp_path / "d.yaml"), "train")

    return read
