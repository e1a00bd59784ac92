"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import pytest

from sublinalg_cli import main

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def pages_with(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.DOTALL | re.MULTILINE)
    found = [(page, pattern.findall(page.read_text())) for page in PAGES]
    return [pytest.param(blocks, id=page.name) for page, blocks in found if blocks]


@pytest.mark.parametrize("blocks", pages_with("python"))
@pytest.mark.filterwarnings("always::sublinalg.AccuracyWarning")
def test_python_examples(blocks, tmp_path, monkeypatch):
    assert any("assert " in block for block in blocks)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), {"__name__": __name__})


@pytest.mark.parametrize("blocks", pages_with("console"))
def test_commands(blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks).splitlines():
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line.removeprefix("$ sublinalg ")))
        assert stop.value.code == 0, line


def test_links():
    links = [
        (page, *link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text())
    ]
    assert links
    for page, path, anchor in links:
        text = (page.parent / path if path else page).read_text(errors="replace")  # or a picture
        headings = re.findall(r"^#+ (.*)", text, re.M)
        assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]
