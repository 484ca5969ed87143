"""The manual builds, and its examples run."""

import subprocess
import sys

import pytest

from support import ROOT
from support.examples import pages_with_examples, run_examples

pytestmark = pytest.mark.any_host

PAGES = list(pages_with_examples([ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]))


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.mark.needs("long")
def test_the_manual_builds_in_strict_mode(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "wait_for" in (tmp_path / "reference" / "api" / "index.html").read_text()
