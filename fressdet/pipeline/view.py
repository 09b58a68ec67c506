"""Fits an image to a model: its bands, its values and the size of its pixels."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from fressdet.errors import InputError
from fressdet.model.spec import ModelSpec
from fressdet.pipeline.options import Options
from fressdet.pipeline.rescale import choose_values
from fressdet.raster.bands import BandChoice, choose_bands
from fressdet.raster.image import Image
from fressdet.raster.mosaic import MosaicSource
from fressdet.raster.reader import Hints
from fressdet.raster.source import Source
from fressdet.raster.survey import Survey, join
from fressdet.spelling import option

_RESOLUTION_TOLERANCE = 2.0
_SHAPE_TOLERANCE = 1.1  # the ratio of a pixel's sides beyond which it counts as oblong
_LARGEST_ZOOM = 16.0


def hints_for(spec: ModelSpec, options: Options, transform: object = None) -> Hints:
    wanted = list(options.bands) if options.bands is not None and len(options.bands) else _names(spec)
    return Hints(options.axes, options.crs, options.nodata, wanted, transform)


def join_for(spec: ModelSpec, inputs: Iterable[tuple[str, ...]], options: Options) -> Survey:
    return join(inputs, hints_for(spec, options), lambda source: _bands(spec, source, options), spec.reflectance)


def view(spec: ModelSpec, source: Source, options: Options) -> tuple[Image, list[str]]:
    """Return the image as the model should see it, and warnings of what was assumed or looks wrong."""
    if isinstance(source, MosaicSource):  # each file's bands were chosen as it was joined
        choice = BandChoice(tuple(range(len(source.bands))), ())
    else:
        choice = _bands(spec, source, options)
    image = Image(source, choice, reflectance=spec.reflectance)
    across, down, size_notes = _resampling(spec, source, options.resample)
    values, value_notes = choose_values(spec, image, options.rescale)
    image = replace(image, zoom=spec.zoom * across, stretch=down / across, values=values)
    return image, [*source.notes, *choice.notes, *size_notes, *value_notes]


def _bands(spec: ModelSpec, source: Source, options: Options) -> BandChoice:
    choice = choose_bands(source, len(spec.bands), options.bands, names=_names(spec))
    if spec.reflectance and not any(band.scaling for band in source.bands):
        products = [folder for file in source.files() for folder in Path(file).parents if folder.suffix == ".SAFE"]
        if products:
            note = f"{source.name}: lacks the offset that its product declares; give {products[0]} as the input"
            return choice._replace(notes=(*choice.notes, note))
    return choice


def _resampling(spec: ModelSpec, source: Source, resample: bool) -> tuple[float, float, list[str]]:
    """The zoom across and down, and warnings."""
    trained, resolution, flag = spec.resolution, source.resolution(), option("resample", True)
    if not (source.georeference and resolution):
        if resample:
            raise InputError(f"{source.name}: its ground resolution is unknown; leave out {flag}")
        return 1.0, 1.0, []
    sides = np.linalg.norm(source.georeference.pixel_steps(source.rows, source.cols), axis=1)
    is_oblong = sides.max() > _SHAPE_TOLERANCE * sides.min()
    both = f"{source.name}: has {resolution:.3g} m pixels, and the model was trained on {trained or 0:.3g} m"
    if not resample:
        notes = []
        if trained and not 1 / _RESOLUTION_TOLERANCE < resolution / trained < _RESOLUTION_TOLERANCE:
            can_match = 1 / _LARGEST_ZOOM <= resolution / trained <= _LARGEST_ZOOM
            notes.append(f"{both}; {f'match them with {flag}' if can_match else 'check its CRS, or use another model'}")
        if is_oblong:
            notes.append(
                f"{source.name}: its pixels are {sides[0]:.3g} by {sides[1]:.3g} m on the ground, which distorts "
                f"every object; make them square with {flag}"
            )
        return 1.0, 1.0, notes
    if not (trained or is_oblong):
        return 1.0, 1.0, [f"{source.name}: was not resampled, since the model's ground resolution is unknown"]
    zooms = (sides if is_oblong else np.full(2, resolution)) / (trained or sides.min())
    if not 1 / _LARGEST_ZOOM <= zooms.min() <= zooms.max() <= _LARGEST_ZOOM:
        cause = both if trained else f"{source.name}: its pixels are {sides[0]:.3g} by {sides[1]:.3g} m"
        raise InputError(f"{cause}, too far apart for {flag}; use other imagery or another model")
    return float(zooms[0]), float(zooms[1]), []


def _names(spec: ModelSpec) -> list[str]:
    return [band.name for band in spec.bands]
