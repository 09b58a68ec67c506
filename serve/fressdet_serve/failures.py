"""One table from exception to status, and one JSON shape for every error."""

import logging
from collections.abc import Mapping
from http import HTTPStatus

from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request

from fressdet.errors import InputError, UsageError
from fressdet_serve.schemas import ErrorDetail, ErrorResponse


class Refusal(Exception):
    """Its message is written for the client."""


class Malformed(Refusal): ...


class Unauthorised(Refusal): ...


class TooSlow(Refusal): ...


class Gone(Refusal): ...


class TooLarge(Refusal): ...


class Unsupported(Refusal): ...


class Busy(Refusal): ...


class OutOfTime(Refusal): ...


STATUS_OF: dict[type[Exception], tuple[int, str]] = {
    Malformed: (400, "malformed_request"),
    Unauthorised: (401, "unauthorised"),
    TooSlow: (408, "upload_too_slow"),
    Gone: (410, "gone"),
    TooLarge: (413, "too_large"),
    Unsupported: (415, "unsupported_format"),
    InputError: (422, "bad_image"),
    UsageError: (422, "bad_option"),
    RequestValidationError: (422, "bad_option"),
    ClientDisconnect: (499, "client_gone"),
    Busy: (503, "busy"),
    OutOfTime: (504, "out_of_time"),
}


def error_response(error: Exception) -> JSONResponse:
    headers: Mapping[str, str] | None = {"Retry-After": "2"} if isinstance(error, Busy) else None
    message = str(error)
    if isinstance(error, HTTPException):
        status, message, headers = error.status_code, error.detail, error.headers
        code = HTTPStatus(status).name.lower()
    elif known := next((kind for kind in type(error).__mro__ if kind in STATUS_OF), None):
        status, code = STATUS_OF[known]
    else:
        logging.getLogger("uvicorn.error").error("A request failed", exc_info=error)
        status, code, message = 500, "internal", "the server failed on this request; try again, and see its log"
    if isinstance(error, RequestValidationError):
        message = "; ".join(f"{problem['loc'][-1]}: {problem['msg']}" for problem in error.errors())
    body = ErrorResponse(error=ErrorDetail(code=code, message=message.encode(errors="replace").decode()))
    return JSONResponse(body.model_dump(), status, headers)


async def handle(_request: Request, error: Exception) -> JSONResponse:
    return error_response(error)
