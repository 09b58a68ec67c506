"""A Sentinel-2 product as ESA delivers it: a `.SAFE` folder or its zip, at level 1C or 2A."""

import re
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from xml.etree import ElementTree

from rasterio.crs import CRS

from fressdet.errors import InputError, first_line
from fressdet.raster.band_names import meaning
from fressdet.raster.crs import parse_crs
from fressdet.raster.gdal import GdalSource
from fressdet.raster.georeference import Georeference
from fressdet.raster.source import Source
from fressdet.raster.stack import StackedSource
from fressdet.spelling import option

_METADATA = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml")
_BANDS = ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B10", "B11", "B12")  # by band_id
_BY_COLOUR = {
    "coastal": "B01", "blue": "B02", "green": "B03", "red": "B04", "rededge": "B05", "nir": "B08", "swir1": "B11",
    "swir2": "B12",
}  # fmt: skip
_BAND_FILE = re.compile(r"_(B\d\d|B8A)(?:_(\d+)m)?$")
_NODATA = 0


class _Product(NamedTuple):
    metadata: str  # a path within the product, as is the argument of each function below
    read: Callable[[str], bytes]
    holds: Callable[[str], bool]
    for_gdal: Callable[[str], str]


class _ProductSource(StackedSource):
    def __init__(self, parts: Sequence[Source], name: str, own_file: Path) -> None:
        super().__init__(parts, name)
        self._own_file = str(own_file)

    def files(self) -> list[str]:
        return [self._own_file, *super().files()]


def is_product(path: Path) -> bool:
    """Whether this is a product's folder, its zip, or the metadata file at its top."""
    return _locate(path) is not None or (path.is_dir() and bool(re.fullmatch(r"S2\w+\.SAFE", path.name)))


def open_product(path: Path, name: str, wanted: Sequence[int | str] | None, crs: CRS | None) -> Source:
    """Stack the bands that `wanted` names, each at its finest resolution. With none, or numbers, stack them all.

    Raises:
        InputError: The product is damaged, or lacks a wanted band.
    """
    product = _locate(path)
    if product is None:
        raise InputError(f"{name}: has no {' or '.join(_METADATA)}; download the whole product again")
    document = _parse(product, product.metadata, name)
    files, scalings = _band_files(document, product, name), _scalings(document, name)
    with ExitStack() as on_failure:
        parts = []
        for shown, band in _choose(wanted, files, product, name).items():
            if not product.holds(files[band]):
                raise InputError(f"{name}: lacks the file of {band}, {files[band]}; download the whole product again")
            part = GdalSource(product.for_gdal(files[band]), f"{name} {band}", crs)
            on_failure.callback(part.close)
            part.bands = (part.bands[0]._replace(name=shown, nodata=_NODATA, scaling=scalings[band]),)
            part.georeference = part.georeference or _granule_place(product, files[band], part, crs)
            parts.append(part)
        source = _ProductSource(parts, name, path / product.metadata if path.is_dir() else path)
        on_failure.pop_all()
    return source


def _locate(path: Path) -> _Product | None:
    folder = path.parent if path.name in _METADATA else path
    if found := next((name for name in _METADATA if (folder / name).is_file()), None):
        return _Product(
            found,
            lambda name: (folder / name).read_bytes(),
            lambda name: (folder / name).is_file(),
            lambda name: str((folder / name).absolute()),
        )
    try:
        with zipfile.ZipFile(path) as archive:
            members = set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return None
    tops = [member for member in map(PurePosixPath, members) if member.name in _METADATA]
    if len(tops) != 1:
        return None
    inside = tops[0].parent

    def read(name: str) -> bytes:
        with zipfile.ZipFile(path) as archive:
            return archive.read(str(inside / name))

    return _Product(
        tops[0].name,
        read,
        lambda name: str(inside / name) in members,
        lambda name: f"/vsizip/{{{path.absolute()}}}/{inside / name}",
    )


def _parse(product: _Product, file: str, name: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(product.read(file))
    except (ElementTree.ParseError, OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{name}: its {file} cannot be read ({first_line(error)}); download it again") from error


def _band_files(document: ElementTree.Element, product: _Product, name: str) -> dict[str, str]:
    """Return the finest file of each band, in ESA's order of the bands."""
    listed = []
    for element in document.iter():
        stem = (element.text or "").strip()
        if element.tag.startswith("IMAGE_FILE") and (match := _BAND_FILE.search(stem)) and match[1] in _BANDS:
            listed.append((_BANDS.index(match[1]), int(match[2] or 0), stem))
    if not listed or len({entry[:2] for entry in listed}) < len(listed):
        raise InputError(f"{name}: its {product.metadata} lists no single set of band files; download it again")
    files: dict[str, str] = {}
    for band_id, _, stem in sorted(listed):
        files.setdefault(_BANDS[band_id], stem + (".tif" if product.holds(f"{stem}.tif") else ".jp2"))
    return files


def _scalings(document: ElementTree.Element, name: str) -> dict[str, tuple[float, float]]:
    """Return each band's scale and offset.

    Reflectance is (stored + offset) / quantification. Products from before 2022 have no offset.
    """
    texts = {(element.tag, element.get("band_id")): element.text or "" for element in document.iter()}
    tags = ("BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE")
    try:
        full = float(next((texts[tag, None] for tag in tags if (tag, None) in texts), ""))
        offsets = (
            float(texts.get(("BOA_ADD_OFFSET", band_id), texts.get(("RADIO_ADD_OFFSET", band_id), 0)))
            for band_id in map(str, range(len(_BANDS)))
        )
        return {band: (1 / full, offset / full) for band, offset in zip(_BANDS, offsets, strict=True)}
    except (ValueError, ZeroDivisionError) as error:
        raise InputError(f"{name}: its quantification value or an offset is no number; download it again") from error


def _choose(wanted: Sequence[int | str] | None, files: dict[str, str], product: _Product, name: str) -> dict[str, str]:
    """Return the bands to stack, each under the name that the caller used for it."""
    if not wanted or any(str(band).strip().isdecimal() for band in wanted):
        return {band: band for band in [band for band, file in files.items() if product.holds(file)] or files}
    chosen = {}
    for asked in map(str, wanted):
        known = meaning(asked) or ""
        chosen[asked] = _BY_COLOUR.get(known, known.upper())
        if chosen[asked] not in files:
            raise InputError(
                f"{name}: has no band {asked!r}; use a model of Sentinel-2 bands, or choose among {', '.join(files)} "
                f"with {option('bands')}"
            )
    return chosen


def _granule_place(product: _Product, band_file: str, part: Source, crs: CRS | None) -> Georeference | None:
    """Place a band file that has no georeference by the granule's metadata, which lists one for each size."""
    granule = _parse(product, str(PurePosixPath(*PurePosixPath(band_file).parts[:2], "MTD_TL.xml")), part.name)
    crs = crs or parse_crs(granule.findtext(".//HORIZONTAL_CS_CODE"))
    for size, position in zip(granule.iter("Size"), granule.iter("Geoposition"), strict=False):
        if crs and (size.findtext("NROWS"), size.findtext("NCOLS")) == (str(part.rows), str(part.cols)):
            x, y, across, down = (float(position.findtext(tag, "nan")) for tag in ("ULX", "ULY", "XDIM", "YDIM"))
            return Georeference(part.name, crs, (across, 0, x, 0, down, y))
    return None
