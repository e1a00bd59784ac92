"""The manual's examples run and print what it shows, and its links lead somewhere."""

import doctest
import re
import runpy
import shlex

import pytest

from sublinalg_cli import main

from support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
run = runpy.run_path(ROOT / "docs" / "_examples.py")["run"]


def pages_with(language):
    texts = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in PAGES}
    return [
        pytest.param(text, id=name) for name, text in texts.items() if f"```{language}\n" in text
    ]


@pytest.mark.parametrize("page", pages_with("python"))
@pytest.mark.filterwarnings("always::sublinalg.AccuracyWarning")
def test_python_examples(page, tmp_path, monkeypatch):
    assert "```output" in page or "<!-- check" in page
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for block, printed in run(page):
        assert "assert " not in (block["code"] or ""), "Show a result, or hide it as a check."
        if "```output" in page:  # the worked examples get theirs when the site is built
            shown = block["output"] or ""
            assert doctest.OutputChecker().check_output(shown, printed, flags), printed
    for picture in re.findall(r"!\[.*\]\((\w+\.png)\)", page):
        assert (tmp_path / picture).exists()


@pytest.mark.parametrize("page", pages_with("console"))
def test_commands(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(re.findall(r"^```console\n(.*?)^```", page, re.S | re.M)).splitlines():
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line.removeprefix("$ sublinalg ")))
        assert stop.value.code == 0, line


def test_links():
    links = [
        (page, *link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
        if not (page.parent.name == "examples" and link[0].endswith(".png"))
    ]
    assert links
    for page, path, anchor in links:
        text = (page.parent / path if path else page).read_text(errors="replace")  # or a picture
        headings = re.findall(r"^#+ (.*)", text, re.M)
        assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]
