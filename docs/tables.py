"""Run benchmarks, and write their tables into benchmarks.md.

``python -m docs.tables MODULE [OPTIONS]`` runs one script. Without arguments, it runs every one
that the page names. A table takes the place of the one with the same headings.
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/benchmarks.md"
TABLE = re.compile(r"^(?P<headings>\|.*\n)(?:\|.*\n)+", re.MULTILINE)
COMMAND = re.compile(r"`python -m ((?:simulations|tests)\.[^`]*)`")


def with_tables(page: str, printed: str) -> str:
    """Return the page with the printed tables in place of its own."""
    # A peer's solver may print a line in the middle of a table.
    printed = re.sub(r"(?m)^[^|\n].*\n", "", printed)
    new = {table["headings"]: table[0] for table in TABLE.finditer(printed)}
    unknown = new.keys() - {table["headings"] for table in TABLE.finditer(page)}
    if unknown:
        # The tables may have taken an hour to measure.
        tables = "\n".join(new.values())
        raise ValueError(f"{PAGE.name} has no table with the headings {sorted(unknown)}\n{tables}")
    return TABLE.sub(lambda old: new.get(old["headings"], old[0]), page)


def measure(arguments: list[str]) -> None:
    """Run a script, and write its tables if it succeeds."""
    print(*arguments, flush=True)
    printed = subprocess.check_output([sys.executable, "-m", *arguments], cwd=ROOT, text=True)
    PAGE.write_text(with_tables(PAGE.read_text(encoding="utf-8"), printed), encoding="utf-8")


if __name__ == "__main__":
    named = [command.split() for command in COMMAND.findall(PAGE.read_text(encoding="utf-8"))]
    for each in [sys.argv[1:]] if sys.argv[1:] else named:
        measure(each)
