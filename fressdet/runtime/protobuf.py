"""Just enough of Protocol Buffers to read an ONNX file's header and to rewire its nodes.

Importing `onnx` and parsing every weight would add half to the time that a detector takes to start.
"""

from collections.abc import Iterator
from typing import NamedTuple

_VARINT, _SIZED = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}  # by wire type


class Field(NamedTuple):
    number: int
    value: memoryview  # a string, a message, or the bytes of a number
    encoded: memoryview  # with its tag, to be copied into another message

    @property
    def text(self) -> str:
        return str(self.value, "utf-8")


def fields(message: bytes | memoryview) -> Iterator[Field]:
    """Yield a message's fields without copying them. Raises ValueError if it is damaged."""
    data, end = memoryview(message), 0
    while end < len(data):
        start = end
        tag, value_start = _read_varint(data, start)
        number, wire_type = divmod(tag, 8)
        if wire_type == _VARINT:
            _, end = _read_varint(data, value_start)
        elif wire_type == _SIZED:
            size, value_start = _read_varint(data, value_start)
            end = value_start + size
        elif wire_type in _FIXED_SIZES:
            end = value_start + _FIXED_SIZES[wire_type]
        else:
            raise ValueError("it holds something else")
        if not number:
            raise ValueError("it holds something else")
        if end > len(data):
            raise ValueError("it ends early")
        yield Field(number, data[value_start:end], data[start:end])


def texts(message: bytes | memoryview, number: int) -> list[str]:
    return [field.text for field in fields(message) if field.number == number]


def encode(number: int, value: int | str | bytes) -> bytes:
    if isinstance(value, int):
        return _varint(8 * number + _VARINT) + _varint(value)
    data = value.encode() if isinstance(value, str) else value
    return _varint(8 * number + _SIZED) + _varint(len(data)) + data


def _read_varint(data: memoryview, start: int) -> tuple[int, int]:
    """Return the number, and where it ends."""
    value = 0
    for index, byte in enumerate(data[start : start + 10]):
        value |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return value, start + index + 1
    raise ValueError("it ends early")


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _varint(value >> 7)
