"""The routes that take an image."""

from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response

from fressdet.detections import Detections
from fressdet.errors import UsageError
from fressdet.outputs.geojson import to_geojson
from fressdet.outputs.picture import Rendering, as_png, display_bands, draw_boxes
from fressdet.pipeline.options import parse_list
from fressdet.pipeline.scan import Scan, TileResult, class_ids
from fressdet.pipeline.tiling import Tile
from fressdet.raster.bands import BandChoice
from fressdet.raster.source import Source
from fressdet.spelling import Spelling, option, spelled_as
from fressdet_serve.failures import STATUS_OF, TooLarge
from fressdet_serve.metrics import Metrics
from fressdet_serve.schemas import DetectQuery, ErrorResponse, FeatureCollection, ImageQuery
from fressdet_serve.uploads import check_pixels
from fressdet_serve.worker import Visit, Worker

_MOST_BOXES = 500_000
_BINARY = {"type": "string", "format": "binary"}
_FORM = {
    "type": "object",
    "required": ["file"],
    "properties": {"file": {"type": "array", "items": _BINARY, "minItems": 1}},
}
_UPLOAD = {
    "requestBody": {
        "required": True,
        "description": "A TIFF, PNG, JPEG or .npy. Repeat `file` for bands in separate files.",
        "content": {"multipart/form-data": {"schema": _FORM}, "application/octet-stream": {"schema": _BINARY}},
    }
}
_GEOJSON = "application/geo+json"
_PNG = {"image/png": {"schema": _BINARY}}
ERRORS: dict[int | str, dict[str, Any]] = {
    status: {"model": ErrorResponse} for status, _ in STATUS_OF.values() if status != 499
}


def image_routes(worker: Worker, metrics: Metrics) -> APIRouter:
    router, spec = APIRouter(responses=ERRORS, dependencies=[Depends(_in_query_spelling)]), worker.backend.spec
    boxes = {_GEOJSON: {"schema": {"$ref": "#/components/schemas/FeatureCollection"}}}

    @router.post(
        "/detect",
        openapi_extra=_UPLOAD,
        response_class=Response,
        responses={200: {"model": FeatureCollection, "content": boxes | _PNG}},
    )
    async def detect(request: Request, query: Annotated[DetectQuery, Query()]) -> Response:
        """Find oriented boxes. The result is the command line's."""
        options = query.options().fitted(worker.backend.largest_side)
        class_ids(spec, options.classes)
        async with worker.admit(request, options) as (visit, source):
            scan = await visit.step("open", lambda: Scan(spec, source, options))
            check_pixels(source.name, scan.image.rows, scan.image.cols, worker.settings)

            def run(tile: Tile) -> TileResult:
                return scan.detect(worker.runner, tile, scan.read(tile))

            results, count = {}, 0
            for tile in scan.tiles:
                results[tile] = await visit.step("detect", partial(run, tile))
                metrics.tiles.inc()
                if (count := count + len(results[tile].found)) > _MOST_BOXES:
                    raise TooLarge(
                        f"{source.name}: gives over {_MOST_BOXES} boxes; "
                        f"raise {option('conf')}, or use the batch command"
                    )

            found = await visit.step("answer", partial(scan.finish, results))
            metrics.boxes.inc(len(found))
            if query.format == "png":
                return await _picture(visit, source, query, scan.image.choice, found)
            image = {"width": source.cols, "height": source.rows, "bands": [band.name for band in source.bands]}
            body = partial(to_geojson, found, query.pixel_coords, image=image, timings_ms=visit.timings)
            return Response(await visit.step("answer", body), media_type=_GEOJSON)

    @router.post("/picture", openapi_extra=_UPLOAD, response_class=Response, responses={200: {"content": _PNG}})
    async def picture(request: Request, query: Annotated[ImageQuery, Query()]) -> Response:
        """The image as a stretched PNG of up to 2048 px, with no boxes."""
        async with worker.admit(request, query.options()) as (visit, source):
            return await _picture(visit, source, query, None, Detections())

    return router


async def _in_query_spelling() -> AsyncIterator[None]:
    with spelled_as(Spelling.QUERY):
        yield


async def _picture(
    visit: Visit, source: Source, query: ImageQuery, among: BandChoice | None, found: Detections
) -> Response:
    shown = parse_list(query.show)
    if shown and len(shown) not in (1, 3):
        raise UsageError(f"{option('show')} takes one band or three, not {len(shown)}")
    rendering = await visit.step("picture", lambda: Rendering(source, display_bands(source, shown, among)))
    for piece in rendering.pieces:
        await visit.step("picture", partial(rendering.read, piece))

    def finish() -> bytes:
        picture = rendering.picture()
        draw_boxes(picture, [found], source.rows, source.cols)
        return as_png(picture)

    return Response(await visit.step("picture", finish), media_type="image/png")
