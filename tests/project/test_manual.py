"""The manual builds without a warning, and its reference pages are whole."""

import html
import re
import subprocess
import sys

import attrs

import sublinalg as sla

from support import ROOT


def test_the_manual_builds_in_strict_mode(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    components, api, examples = (
        "".join(page.read_text(encoding="utf-8") for page in (tmp_path / folder).glob("*.html"))
        for folder in ("components", "api", "examples")
    )
    for kind in sla.registry.kinds().values():
        for name in kind.names():
            assert f"<code>{name}</code><a " in components
    for name in sla.__all__:
        assert f'id="sublinalg.{name}"' in api
    for field in attrs.fields(sla.Report):
        assert f'id="sublinalg.Report.{field.name}"' in api
    shown = html.unescape(re.sub(r"<[^>]*>", "", api))
    assert set(re.findall(r"(?<![\w)\]}])_[A-Za-z]\w*", shown)) == set()
    assert "assert" not in examples
    for page in (tmp_path / "examples").glob("*.html"):
        assert 'class="output highlight"' in page.read_text(encoding="utf-8")
    assert len(list((tmp_path / "examples").glob("*.png"))) == 10
