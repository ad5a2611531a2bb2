import re
from pathlib import Path

import pytest

import smpc
from smpc.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, capsys):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    assert "certified" in capsys.readouterr().out


@pytest.mark.slow
def test_commands_run():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [line.split()[1:] for line in lines if re.match("smpc (compare|simulate)", line)]
    assert commands
    for arguments in commands:
        quick = [] if "--runs" in arguments else ["--runs", "2"]
        assert main([*arguments, *quick]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert [name for name in smpc.__all__ if f"`{name}`" not in text] == []
