"""Faults that a user can mend. Each message is one line: the file, the cause and the remedy."""


class FressDetError(Exception):
    """Base of every fault that FressDet reports on purpose."""


class InputError(FressDetError):
    """An image, a label file or a dataset cannot be used."""


class ModelError(FressDetError):
    """A checkpoint or an exported model cannot be used."""


class UsageError(FressDetError, ValueError):
    """An argument or an option is wrong."""


def first_line(error: BaseException | str) -> str:
    """A library's message, cut to fit inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0].rstrip(". ") if lines else type(error).__name__
