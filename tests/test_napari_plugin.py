"""The example plugin, installed from its wheel, in real napari on a virtual screen."""

import json
import os
import re
import subprocess
import sys

import pytest
import uv

from support import ROOT, is_alive, wait_until

PLUGIN = ROOT / "examples" / "napari-plugin"


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.needs("qt", "pythons", "index", "long")
@pytest.mark.skipif(sys.platform != "linux", reason="Xvfb is for Linux")
@pytest.mark.any_host
@pytest.mark.timeout(900)
def test_the_plugin_builds_segments_and_cancels_while_the_window_runs(tmp_path):
    tool, python = uv.find_uv_bin(), tmp_path / "venv" / "bin" / "python"
    run(tool, "build", "--wheel", "--out-dir", tmp_path, PLUGIN, cwd=tmp_path)
    run(tool, "venv", "--python", sys.executable, tmp_path / "venv", cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    run(tool, "pip", "install", "--python", python, ROOT, wheel, "napari[pyqt6]", cwd=tmp_path)
    variables = {
        **os.environ,
        "WETLANDS_ROOT": str(tmp_path / "environments"),
        "QT_QPA_PLATFORM": "xcb",
        "NAPARI_CONFIG": str(tmp_path / "settings.yaml"),
        "UV_CACHE_DIR": run(tool, "cache", "dir").strip(),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }
    screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1280x800x24 -nolisten tcp"]
    session = ROOT / "tests" / "targets" / "napari_session.py"
    printed = run(*screen, python, session, tmp_path / "napari.png", cwd=tmp_path, env=variables)
    seen = json.loads(printed.splitlines()[-1])

    assert seen["without an image"] == "Open a greyscale image first."
    assert seen["canceled while building"] == seen["canceled while segmenting"] == "Canceled"
    # Each was seen by a timer, so the window's event loop was running during each.
    assert list(seen["steps"]) == ["Building the environment", "Starting the workers", "Segmenting", "Done"]
    assert seen["started by the window's thread"] == seen["waits of the window's thread"] == []
    assert 0 < seen["progress"] < 100
    assert seen["closed while segmenting"] == "COMPLETED"
    assert seen["one label for each nucleus"]
    assert seen["labels"] == ["Labels", 0, [0.5, 0.5]]
    assert seen["layers"] == ["next well", "cells", "cells nuclei"]
    assert seen["versions"] == [list(sys.version_info[:2]), "3.9"]
    assert not {"napari", "qtpy", "PyQt6", "wetlands_nuclei.widget"} & set(seen["worker's modules"])
    assert len(seen["processes"]) >= 2
    wait_until(lambda: not any(map(is_alive, seen["processes"])))


def test_the_guide_quotes_the_plugin():
    def without_indents(text):
        return "\n".join(line.strip() for line in text.splitlines())

    source = without_indents("".join(path.read_text() for path in PLUGIN.glob("*/*.py")))
    quoted = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "guides" / "napari.md").read_text(), re.S)
    assert quoted
    assert [block for block in quoted if without_indents(block) not in source] == []
