"""Reads the manual's pages, and the fenced blocks in them.

- A `sh` or `python` block is an example. `<!-- not run: REASON -->` on the line above exempts it.
- A `text` block is the result of the example before it. `<!-- not checked: REASON -->` on the line above exempts it.
- A `yaml` block whose first line is `# NAME.yaml` is a file that the page's examples may use.
"""

import re
import textwrap
from typing import NamedTuple

from support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]

_FENCE = re.compile(
    r"^(?: *<!-- not (?:run|checked): (?P<reason>[^\n]+) -->\n+)?"
    r"(?P<indent> *)```(?P<language>\S*)\n(?P<text>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
_TIME = re.compile(r"[\d.]+ (s|ms|min)\b")


class Block(NamedTuple):
    place: str
    language: str
    text: str
    exemption: str | None


def blocks_of(page):
    source = page.read_text()
    for fence in _FENCE.finditer(source):
        line = source.count("\n", 0, fence.start("indent")) + 1
        yield Block(f"{page.name}:{line}", fence["language"], textwrap.dedent(fence["text"]), fence["reason"])


def prose_of(page):
    return _FENCE.sub("", page.read_text())


def first_missing_line(shown, printed):
    """The first line of a page's result that was not printed in its turn, or None.

    A page may leave lines out. Times and the width of spaces are free, and `...` stands for any text.
    """
    remaining = iter(map(_plain, printed.splitlines()))
    for line in shown.splitlines():
        if _plain(line) in ("", "..."):
            continue
        pattern = ".*".join(map(re.escape, _plain(line).split("...")))
        if not any(re.fullmatch(pattern, candidate) for candidate in remaining):
            return line
    return None


def _plain(line):
    return _TIME.sub(r"TIME \1", " ".join(line.split()))
