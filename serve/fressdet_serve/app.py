"""Puts the service together."""

import asyncio
import hmac
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from pathlib import Path
from typing import Annotated

from fastapi import Depends, FastAPI, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import FileResponse
from fastapi.security import APIKeyHeader
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException

from fressdet import __version__
from fressdet.outputs.picture import PALETTE
from fressdet.pipeline.runner import Backend
from fressdet.spelling import Spelling, spelled_as
from fressdet.synthetic.sample import sample_for
from fressdet.synthetic.scene import as_geotiff
from fressdet_serve.failures import Busy, Unauthorised, handle
from fressdet_serve.linger import LingeringClose
from fressdet_serve.metrics import Accounting, Metrics
from fressdet_serve.pictures import view_routes
from fressdet_serve.routes import ERRORS, image_routes
from fressdet_serve.schemas import Limits, ModelInfo, Status
from fressdet_serve.settings import Settings
from fressdet_serve.views import Views
from fressdet_serve.worker import Worker

_PAGE = Path(__file__).parent / "page"
_PAGE_POLICY = {"Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'"}
_KEY_HEADER = "X-API-Key"


async def _in_query_spelling() -> AsyncIterator[None]:
    with spelled_as(Spelling.QUERY):
        yield


def create_app(settings: Settings, backend: Backend) -> FastAPI:
    worker, spec = Worker(backend, settings), backend.spec
    metrics, views = Metrics(lambda: worker.admitted), Views(settings)

    def warm_up() -> None:
        try:
            worker.warm_up()
        except Exception:
            logging.getLogger("uvicorn.error").exception("The warm-up failed, so /readyz will refuse")

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        worker.threads.submit(warm_up)
        yield
        await asyncio.to_thread(worker.threads.shutdown)
        views.forget_all()

    # No route declares a body, so this runs before a byte of one is read.
    async def check_key(key: Annotated[str | None, Depends(APIKeyHeader(name=_KEY_HEADER, auto_error=False))]) -> None:
        if settings.api_key and not hmac.compare_digest(
            (key or "").encode("latin-1"), settings.api_key.get_secret_value().encode()
        ):
            raise Unauthorised(f"the API key is missing or wrong; send it in the {_KEY_HEADER} header")

    app = FastAPI(title="FressDet", version=__version__, lifespan=lifespan, redoc_url=None)
    guarded = [Depends(check_key)] if settings.api_key else []
    for router in (image_routes(worker, views, metrics), view_routes(worker, views)):
        app.include_router(router, dependencies=[*guarded, Depends(_in_query_spelling)])

    @app.get("/model", dependencies=guarded, responses={401: ERRORS[401]})
    async def model() -> ModelInfo:
        """What the model takes and finds, and the service's limits."""
        return ModelInfo(
            name=Path(settings.model).name,
            description=spec.description,
            backend=backend.backend,
            bands=[band.name for band in spec.bands],
            classes=list(spec.classes),
            colours=[PALETTE[index % len(PALETTE)] for index in range(len(spec.classes))],
            confidence=spec.confidence,
            iou=spec.iou,
            resolution=spec.resolution,
            limits=Limits(**settings.model_dump()),
        )

    @cache
    def sample_file() -> bytes:
        return as_geotiff(sample_for(spec, 928, 1216), [band.name for band in spec.bands], spec.resolution or 1.0)

    @app.get("/sample", dependencies=guarded, response_class=Response, responses={200: {"content": {"image/tiff": {}}}})
    def sample() -> Response:
        """A synthetic GeoTIFF in the model's bands."""
        return Response(sample_file(), media_type="image/tiff")

    @app.get("/healthz")
    async def health() -> Status:
        """The process answers."""
        return Status(status="ok")

    @app.get("/readyz", responses={503: ERRORS[503]})
    async def readiness() -> Status:
        """The model has run once."""
        if not worker.ready:
            raise Busy("the model has not warmed up; try again shortly")
        return Status(status="ready")

    @app.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def prometheus() -> Response:
        """In Prometheus's text format."""
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_PAGE / "index.html", headers=_PAGE_POLICY)

    app.mount("/page", StaticFiles(directory=_PAGE))
    for kind in (HTTPException, RequestValidationError):
        app.add_exception_handler(kind, handle)
    app.add_middleware(Accounting, metrics=metrics)
    app.add_middleware(LingeringClose)
    if origins := settings.cors_origins.replace(",", " ").split():
        app.add_middleware(
            CORSMiddleware, allow_origins=origins, allow_methods=["GET", "POST"], allow_headers=[_KEY_HEADER]
        )
    return app
