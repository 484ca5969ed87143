import importlib
import os
import sys
import textwrap

import pytest


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """Write modules, and import the first. Only the host has their folder on its path."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")

    def write(**sources):
        for name, source in sources.items():
            path = tmp_path / f"{name.replace('__', os.sep)}.py"
            path.parent.mkdir(exist_ok=True)
            path.write_text(textwrap.dedent(source))
        importlib.invalidate_caches()
        return importlib.import_module(next(iter(sources)).replace("__", "."))

    yield write
    for name in [name for name in sys.modules if name.startswith("pond")]:
        del sys.modules[name]
