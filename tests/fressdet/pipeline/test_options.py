import subprocess
import sys

import pytest

from fressdet import UsageError
from fressdet.pipeline.options import RULES, Options
from fressdet.spelling import Spelling, option, spelled_as
from fressdet_serve.schemas import DetectQuery


def test_every_option_is_a_flag_with_its_help(command):
    text = "".join(command("detect", "--help").out.split())
    for name, rule in RULES.items():
        assert f"--{name}" in text
        assert "".join(rule.help.split()) in text


def test_every_option_that_names_no_file_is_a_query_parameter_with_its_limits():
    parameters = DetectQuery.model_json_schema()["properties"]
    assert set(RULES) - set(parameters) == {"area", "exclude", "mosaic"}
    assert parameters["conf"]["description"] == RULES["conf"].help
    assert parameters["conf"]["anyOf"][0] == {"type": "number", "minimum": 0, "maximum": 1}
    assert parameters["tile"]["anyOf"][0] == {"type": "integer", "minimum": 256, "maximum": 3072}


@pytest.mark.parametrize(
    ("spelling", "expected"),
    [
        (Spelling.COMMAND, ["--bands 3,red", "--pixel-coords", "--crs"]),
        (Spelling.QUERY, ["bands=3,red", "pixel_coords=true", "`crs`"]),
        (Spelling.PYTHON, ["bands=[3, 'red']", "pixel_coords=True", "`crs`"]),
        (Spelling.DATASET, ["bands: [3, red]", "pixel_coords: true", "`crs`"]),
    ],
)
def test_an_option_is_spelled_as_its_caller_does(spelling, expected):
    with spelled_as(spelling):
        assert [option("bands", [3, "red"]), option("pixel_coords", True), option("crs")] == expected
        with pytest.raises(UsageError, match=f"^{option('conf')} must be from 0 to 1"):
            Options(conf=2)


@pytest.mark.parametrize(
    "wrong", [{"conf": "high"}, {"tile": 300.5}, {"bands": 3}, {"rescale": "fit"}, {"nodata": "none"}, {"area": 5}]
)
def test_a_value_of_the_wrong_kind_is_named(wrong):
    with pytest.raises(UsageError, match=f"^`{next(iter(wrong))}` must be"):
        Options(**wrong)


def test_help_loads_no_heavy_library():
    code = "import sys, fressdet.commands.main; sys.exit(bool({'numpy', 'rasterio', 'onnxruntime'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
