import sys

import pytest

from wetlands_runtime.provision.opening import open_installation

pytestmark = pytest.mark.any_host


def test_a_recipe_is_built_under_the_default_root_and_a_path_is_loaded(offline, tmp_path, monkeypatch):
    monkeypatch.setenv("WETLANDS_ROOT", str(tmp_path))
    built = open_installation("seg", {}, None, isolated=True)
    assert built.path.is_relative_to(tmp_path)
    assert open_installation("old", None, str(built.python), isolated=True).path == built.path
    assert str(open_installation("main", None, None, isolated=False).python) == sys.executable
    built.release()
    assert not list(tmp_path.rglob("*.lease"))
