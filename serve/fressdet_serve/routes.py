"""The routes that take an image."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from fressdet.detections import Detections
from fressdet.outputs.geojson import to_geojson
from fressdet.outputs.picture import display_bands
from fressdet.pipeline.scan import Scan, TileResult, class_ids
from fressdet.pipeline.view import hints_for
from fressdet.raster.source import Source
from fressdet.spelling import option
from fressdet_serve.failures import STATUS_OF, TooLarge
from fressdet_serve.metrics import Metrics
from fressdet_serve.pictures import VIEW_HEADER, picture_response
from fressdet_serve.schemas import DetectQuery, ErrorResponse, FeatureCollection, ImageInfo, ImageQuery
from fressdet_serve.tiles import run_scan
from fressdet_serve.uploads import check_pixels
from fressdet_serve.views import Views
from fressdet_serve.worker import Worker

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
    status: {"model": ErrorResponse} for status, _ in STATUS_OF.values() if status not in (410, 499)
}


def image_routes(worker: Worker, views: Views, metrics: Metrics) -> APIRouter:
    router, spec = APIRouter(responses=ERRORS), worker.backend.spec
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

            count = 0

            def count_boxes(result: TileResult) -> None:
                nonlocal count
                metrics.tiles.inc()
                if (count := count + len(result.found)) > _MOST_BOXES:
                    raise TooLarge(
                        f"{source.name}: gives over {_MOST_BOXES} boxes; "
                        f"raise {option('conf')}, or use the batch command"
                    )

            results = await run_scan(worker, visit, scan, count_boxes)
            found = await visit.step("answer", partial(scan.finish, results))
            metrics.boxes.inc(len(found))
            if query.format == "png":
                return await picture_response(visit, source, query.show, scan.image.choice, found)
            image = await visit.step("answer", partial(_described, source))
            body = partial(to_geojson, found, query.pixel_coords, image=image, timings_ms=visit.timings)
            response = Response(await visit.step("answer", body), media_type=_GEOJSON)
            source.close()
            if VIEW_HEADER in request.headers and (token := views.keep(visit.uploads, hints_for(spec, options))):
                response.headers.update({VIEW_HEADER: token, "Cache-Control": "no-store"})
            return response

    @router.post("/picture", openapi_extra=_UPLOAD, response_class=Response, responses={200: {"content": _PNG}})
    async def picture(request: Request, query: Annotated[ImageQuery, Query()]) -> Response:
        """The image as a stretched PNG of up to 2048 px, with no boxes."""
        async with worker.admit(request, query.options()) as (visit, source):
            return await picture_response(visit, source, query.show, None, Detections())

    return router


def _described(source: Source) -> dict[str, Any]:
    names, shown = [band.name for band in source.bands], [index + 1 for index in display_bands(source).data]
    return ImageInfo(width=source.cols, height=source.rows, bands=names, shown=shown).model_dump()
