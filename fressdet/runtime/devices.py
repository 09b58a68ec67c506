"""The `--device` option."""

import re

from fressdet.errors import UsageError


def parse_device(device: str) -> int | None:
    """The GPU's number, or None for the CPU."""
    if device == "cpu":
        return None
    if not (match := re.fullmatch(r"cuda(?::(\d+))?", device)):
        raise UsageError(f"device must be cpu, cuda or cuda:N, not {device!r}")
    return int(match[1] or 0)
