"""A Sentinel-2 product: real metadata, filled with given pixels."""

import re
import shutil

from rasterio.transform import Affine

from support import real_data, write_raster

NAMES = ("B03", "B04", "B08", "B11")
CRS = "EPSG:32601"
GRID = Affine(10, 0, 300_000, 0, -10, 7_400_040)


def write_product(parent, stored):
    """`stored` holds the bands of `NAMES` at 10 m, with ESA's offset of 1,000. B11 keeps every second pixel."""
    (original,) = real_data("samples", "sentinel2").glob("*.SAFE")
    folder = parent / original.name
    for file in original.rglob("*.xml"):
        (folder / file.relative_to(original)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, folder / file.relative_to(original))
    listed = re.findall("<IMAGE_FILE>(.*?)<", (folder / "MTD_MSIL2A.xml").read_text())
    for name, band, step in zip(NAMES, stored, (1, 1, 1, 2), strict=True):
        (file,) = [file for file in listed if file.endswith(f"{name}_{10 * step}m")]
        place = {"crs": CRS, "transform": GRID @ Affine.scale(step)}
        write_raster(
            folder / f"{file}.jp2", band[None, ::step, ::step], "JP2OpenJPEG", quality=100, reversible=True, **place
        )
    return folder


def zipped(folder):
    return shutil.make_archive(str(folder.with_suffix("")), "zip", folder.parent, folder.name)
