"""Run the Python blocks of the manual, and write their output and their pictures into it.

A block's output is the ``text`` block that follows it, and its pictures are the images after that.
The tests check that the pages still hold what their blocks print.
"""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_BLOCK = re.compile(
    r"(?P<source>```python\n(?P<code>(?s:.*?))```\n)"
    r"(?:\n```text\n(?P<output>(?s:.*?))```\n)?"
    r"(?P<images>(?:\n!\[.*\]\(.*\)\n)*)"
)


class Result(NamedTuple):
    """What a page shows for one block, and what the block does."""

    match: re.Match[str]
    printed: str
    images: list[Path]
    figures: list[Figure]


def run(page: Path) -> Iterator[Result]:
    """Run a page's blocks in order, in one namespace."""
    names: dict[str, Any] = {}
    for match in _BLOCK.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(match["code"], page.name, "exec"), names)
        images = [page.parent / path for path in re.findall(r"\]\((.*)\)", match["images"])]
        yield Result(match, output.getvalue(), images, [*map(plt.figure, plt.get_fignums())])
        plt.close("all")


def refresh(page: Path) -> None:
    """Bring a page's output and pictures up to date."""
    old, new, position = page.read_text(encoding="utf-8"), "", 0
    for match, printed, images, figures in run(page):
        output = f"\n```text\n{printed}```\n" if printed else ""
        new += old[position : match.start()] + match["source"] + output + match["images"]
        position = match.end()
        for image, figure in zip(images, figures, strict=True):
            figure.savefig(image, dpi=100)
    page.write_text(new + old[position:], encoding="utf-8")


if __name__ == "__main__":
    for each in PAGES:
        refresh(each)
