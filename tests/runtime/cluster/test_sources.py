"""Which of the user's files go to a node. test_networks.py has nodes that truly cannot see them."""

import importlib
import os
import shutil
import sys

import pytest

from wetlands_runtime.cluster import sources
from wetlands_transfer import TransferError

PROJECT = {
    "seg.py": "import helper\ndef run():\n    from tools.inner import deep\n",
    "helper.py": "import importlib\nNAME = importlib.import_module('by_name').NAME\n",
    "by_name.py": "NAME = 'by name'\n",
    "tools/__init__.py": "",
    "tools/inner/deep.py": "NAME = 'deep'\n",
    "tools/weights.bin": "data",
    "private.py": "PASSWORD = 'not for the cluster'\n",
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def sent(path):
    (bundle,) = sources.Collector().bundles(str(path))
    return {"/".join(parts) for parts in bundle.files}


def test_a_file_takes_along_what_it_imports_and_nothing_else(tmp_path):
    write(tmp_path, PROJECT)
    assert sent(tmp_path / "seg.py") == set(PROJECT) - {"private.py", "tools/weights.bin"}
    assert sent(tmp_path / "tools") == {"tools/__init__.py", "tools/inner/deep.py"}
    write(tmp_path, {"newer.py": "import os, by_name\ndef syntax of the future\n"})
    assert sent(tmp_path / "newer.py") == {"newer.py", "by_name.py"}


def test_too_much_source_is_refused_for_a_target_and_declined_for_a_function(tmp_path):
    write(tmp_path, {"seg.py": "import table\n", "table.py": "#" * (33 << 20)})
    with pytest.raises(TransferError, match=r"seg\.py to the cluster: .* over 32 MiB\. Make its package"):
        sent(tmp_path / "seg.py")
    assert not sources.Collector().promise(str(tmp_path / "seg.py"), "seg")


def test_a_node_uses_identical_files_in_place_and_copies_the_rest(tmp_path):
    write(tmp_path / "project", PROJECT)
    target, copies = str(tmp_path / "project" / "seg.py"), sources.Copies()
    (bundle,) = sources.Collector().bundles(target)
    assert copies.place(bundle)[target] == target
    write(tmp_path / "project", {"by_name.py": "NAME = 'a stale copy'\n"})
    paths = copies.place(bundle)
    shutil.rmtree(tmp_path / "project")
    for parts in bundle.files:
        with open(paths[os.path.join(bundle.folder, *parts)]) as copy:
            assert copy.read() == PROJECT["/".join(parts)]
    copies.remove()


def test_a_function_keeps_its_modules_state_warm(client, env, tmp_path, monkeypatch):
    source = "import os, threading\nlock, calls = threading.Lock(), []\n"
    source += "def visit(_):\n    with lock:\n        calls.append(1)\n    return os.getpid(), len(calls)\n"
    write(tmp_path, {"warm_model.py": source})
    monkeypatch.syspath_prepend(tmp_path)
    try:
        module = importlib.import_module("warm_model")
        with env:
            env.launch(cluster=client)
            visits = list(env.executor().map(module.visit, range(6)))
    finally:
        del sys.modules["warm_model"]
    assert sum(dict(visits).values()) == 6
