"""Prometheus metrics, and the layer that counts every request and turns any failure into JSON."""

import time
from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fressdet_serve.failures import error_response

_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class Metrics:
    def __init__(self, admitted: Callable[[], float]) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.requests = Counter("fressdet_requests", "Requests answered.", ["route", "status"], registry=registry)
        self.seconds = Histogram(
            "fressdet_request_seconds", "Time to answer.", ["route"], buckets=_SECONDS, registry=registry
        )
        self.tiles = Counter("fressdet_tiles", "Tiles processed.", registry=registry)
        self.boxes = Counter("fressdet_boxes", "Boxes returned.", registry=registry)
        Gauge("fressdet_requests_in_hand", "Requests admitted and not yet answered.", registry=registry).set_function(
            admitted
        )


class Accounting:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, status = time.perf_counter(), 0

        async def noting(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self._app(scope, receive, noting)
        except Exception as error:
            if status:
                raise
            await error_response(error)(scope, receive, noting)
        finally:
            route = getattr(
                scope.get("route"), "path", "other"
            )  # never the raw path, which a client could vary without end
            self._metrics.requests.labels(route, str(status)).inc()
            self._metrics.seconds.labels(route).observe(time.perf_counter() - started)
