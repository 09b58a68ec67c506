"""Makes a command's flags from the options of a detection."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from fressdet.pipeline.options import RULES, Options


def with_flags(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a flag for each of these options. Their values reach it together, as its parameter `options`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def run(**given: Any) -> None:
            options = Options.from_text({name: given.pop(name) for name in names})
            command(**given, options=options)

        parameters: list[inspect.Parameter] = []
        for parameter in inspect.signature(command).parameters.values():
            is_options = parameter.name == "options"
            parameters += map(_flag, names) if is_options else [parameter.replace(kind=parameter.KEYWORD_ONLY)]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _flag(name: str) -> inspect.Parameter:
    rule, default = RULES[name], getattr(Options, name)
    kind = bool if rule.text_type is bool else rule.text_type | None
    annotation = Annotated[kind, typer.Option(f"--{name}", metavar=rule.example, help=rule.full_help)]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
