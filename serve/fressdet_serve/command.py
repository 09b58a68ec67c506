"""`fressdet-serve`."""

import ipaddress
import socket
from typing import Annotated

import typer

from fressdet import terminal
from fressdet.errors import FressDetError, UsageError
from fressdet.terminal import MODEL_HELP, DeviceOption, PrecisionOption, ThreadsOption, messages

app = terminal.application()


@app.command()
def serve(
    context: typer.Context,
    model: Annotated[str | None, typer.Option("--model", metavar="MODEL", help=MODEL_HELP)] = None,
    host: Annotated[str | None, typer.Option(help="Default: 127.0.0.1.")] = None,
    port: Annotated[int | None, typer.Option(help="Default: 8000. 0 takes a free one.")] = None,
    api_key: Annotated[
        str | None, typer.Option(help="Require it in X-API-Key. The variable keeps it out of the process list.")
    ] = None,
    cors_origins: Annotated[
        str | None, typer.Option(help="Origins whose pages may call it, with commas. Default: none.")
    ] = None,
    max_queue: Annotated[
        int | None, typer.Option(help="Requests in hand, beyond which it answers 503. Default: 64.")
    ] = None,
    max_upload_mb: Annotated[float | None, typer.Option(help="Default: 1024.")] = None,
    max_megapixels: Annotated[float | None, typer.Option(help="Default: 500.")] = None,
    max_bands: Annotated[int | None, typer.Option(help="Default: 1024.")] = None,
    timeout: Annotated[float | None, typer.Option(help="Seconds a request may take. Default: 600.")] = None,
    max_kept_mb: Annotated[
        float | None,
        typer.Option(help="Disk for the page's uploads, kept for zooming in. 0 keeps none. Default: 2048."),
    ] = None,
    keep_seconds: Annotated[float | None, typer.Option(help="How long an unused one is kept. Default: 900.")] = None,
    device: DeviceOption = None,
    precision: PrecisionOption = None,
    threads: ThreadsOption = None,
) -> None:
    """Serve POST /detect, with a page to try it. Each option is also a variable: --max-queue is FRESSDET_MAX_QUEUE."""
    import uvicorn
    from pydantic import ValidationError

    from fressdet.loading import Hardware, load_backend
    from fressdet.raster.gdal_settings import command_settings
    from fressdet_serve.app import create_app
    from fressdet_serve.settings import Settings

    try:
        settings = Settings(**{name: value for name, value in context.params.items() if value is not None})
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        raise UsageError(
            f"{name}: {problem['msg'].lower()}; set --{name.replace('_', '-')} or FRESSDET_{name.upper()}"
        ) from None
    service = create_app(
        settings, load_backend(settings.model, Hardware(settings.device, settings.precision, settings.threads))
    )
    listener = _listen(settings.host, settings.port)
    address, bound_port = listener.getsockname()[:2]
    if warning := exposure_warning(address, bool(settings.api_key)):
        messages.print(warning)
    messages.print(f"Serving {settings.model} on http://{f'[{address}]' if ':' in address else address}:{bound_port}")
    with command_settings():
        uvicorn.Server(uvicorn.Config(service, access_log=False)).run([listener])


def exposure_warning(address: str, has_key: bool) -> str | None:
    if has_key or ipaddress.ip_address(address).is_loopback:
        return None
    return f"warning: listening on {address} with no API key, so anyone who reaches it can use it; set FRESSDET_API_KEY"


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        raise FressDetError(
            f"{host}:{port}: cannot listen there ({error.strerror}); choose another --host or --port"
        ) from error
    listener.setsockopt(
        socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
    )  # or each small answer waits 40 ms for an acknowledgement
    return listener


def main() -> None:
    terminal.run(app)
