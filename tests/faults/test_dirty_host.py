import os
import sys

import numpy as np
import pytest

from wetlands_runtime import EnvironmentManager
from wetlands_transfer.system import scratch

from support import STRATEGIES, TARGETS, assert_same

pytestmark = pytest.mark.system


@pytest.mark.parametrize("which", ["old_env", "env"])
def test_nothing_of_the_hosts_shadows_the_workers_packages(backend, request, tmp_path, monkeypatch, which):
    env = request.getfixturevalue(which)
    versions = ("3.9", "{}.{}".format(*sys.version_info))
    sites = [tmp_path / "user" / "lib" / f"python{version}" / "site-packages" for version in versions]
    for folder in (tmp_path, tmp_path / "path", *sites):
        folder.mkdir(parents=True, exist_ok=True)
        for name in ("numpy", "json", "cloudpickle", "wetlands_transfer", "usercustomize", "fractions"):
            (folder / f"{name}.py").write_text("import os; os._exit(66)")
    (tmp_path / "mine.py").write_text("import fractions, numpy\ndef run(array): return numpy.flip(array)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "path"))
    monkeypatch.setenv("PYTHONHOME", str(tmp_path))
    monkeypatch.setenv("PYTHONUSERBASE", str(tmp_path / "user"))
    for name in STRATEGIES:
        assert env.execute("mine.py", "run", np.arange(2), transfer=name).tolist() == [1, 0]


@pytest.mark.needs("pythons")
def test_paths_with_spaces_quotes_and_other_letters_work(backend, tmp_path, monkeypatch):
    odd = tmp_path / 'it\'s "déjà" 顕微鏡; & (x)'.replace('"', "%" if sys.platform == "win32" else '"')
    odd.mkdir()
    (odd / "mon modèle.py").write_text("def run(array): return array")
    monkeypatch.chdir(odd)
    monkeypatch.setenv(scratch.DIRECTORY_VARIABLE, str(odd / "tmp ü"))
    array = np.ones((600, 600), np.uint16)
    with EnvironmentManager(odd / "root é") as manager:
        built = manager.create("seg", {"python": "3.9"}, isolated=True)
        assert built.execute(odd / "mon modèle.py", "run", "é") == "é"
        for name in STRATEGIES:
            assert_same(manager.main_environment.execute("mon modèle.py", "run", array, transfer=name), array)
        assert built.execute(TARGETS, "evaluate", "sys.prefix").startswith(str(odd))
    assert not os.listdir(odd / "tmp ü")
