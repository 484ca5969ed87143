"""What is sent for a receiver that the sender does not know, or that cannot read its disk."""

import importlib
import pickle
import pickletools
import subprocess
import sys

import pytest

from wetlands_transfer.peer import THIS_PYTHON, Peer
from wetlands_transfer.pickling.pickler import dumps
from wetlands_transfer.strategies import PickleTransfer

LOAD = "import pickle, sys; print(pickle.load(sys.stdin.buffer)())"


@pytest.fixture
def reeds(tmp_path, monkeypatch):
    (tmp_path / "reeds_tools.py").write_text("import pytest\nGAIN = 2\ndef scale(x): return x * GAIN\n")
    (tmp_path / "reeds.py").write_text(
        "import reeds_tools\n"
        "class Reed:\n"
        "    def height(self): return reeds_tools.scale(21)\n"
        "def measure(): return Reed().height()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("reeds")
    del sys.modules["reeds"], sys.modules["reeds_tools"]


@pytest.mark.parametrize("python", [THIS_PYTHON, (3, 9)])
def test_nothing_goes_by_file_to_another_machine(reeds, tmp_path, python):
    body, _ = dumps(reeds.measure, Peer(python=python, remote=True))
    for path in tmp_path.glob("*.py"):
        path.unlink()
    done = subprocess.run([sys.executable, "-c", LOAD], input=body, capture_output=True)
    assert done.stdout.split() == [b"42"], done.stderr


def test_bytecode_goes_only_to_the_same_minor_version():
    def answer():
        return 42

    def has_bytecode(peer):
        return answer.__code__.co_code in [
            value for _, value, _ in pickletools.genops(dumps(answer, peer)[0])
        ]

    assert has_bytecode(Peer(python=THIS_PYTHON))
    assert not has_bytecode(Peer(python=(3, 9)))


def test_the_pickle_strategy_carries_code_without_the_runtime(reeds):
    strategy = PickleTransfer()
    payload = strategy.prepare(lambda: reeds.measure() + 1).payload
    program = (
        "import pickle, sys; from wetlands_transfer.strategies import PickleTransfer; "
        "print(PickleTransfer().finalize(pickle.load(sys.stdin.buffer))())"
    )
    done = subprocess.run([sys.executable, "-c", program], input=pickle.dumps(payload), capture_output=True)
    assert done.stdout.split() == [b"43"], done.stderr


def test_installed_code_loads_none_of_the_machinery():
    program = (
        "import sys, numpy; from wetlands_transfer.pickling.pickler import dumps; "
        "dumps([numpy.ones(3), numpy.add, numpy.stack]); "
        "print(*sorted(name.rpartition('.')[2] for name in sys.modules if 'wetlands_transfer.code.' in name))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == [
        "definitions",
        "file_versions",
        "folders",
        "loans",
        "locations",
        "modules",
        "search_path",
    ], done.stderr
