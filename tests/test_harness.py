"""The checks that every test relies on can fail. Each runs a small suite of its own under our conftest.py."""

import os
import re
import subprocess
import sys

import pytest

from support import ROOT, leaks

pytestmark = pytest.mark.any_host

LEAKY = """
import os, subprocess, sys, threading
import pytest
from wetlands_transfer import shared_empty
from support import leaks

kept = []
ORPHAN = "import os, wetlands_transfer; array = wetlands_transfer.shared_empty(9); os._exit(0)"

@pytest.fixture(autouse=True, scope="module")
def tidy_up():
    leaks.PATIENCE = 0.1
    yield
    for path in leaks.named_segments():
        os.unlink(path)

def test_nothing():
    shared_empty(9)

def test_temp_file(scratch_directory):
    open(os.path.join(scratch_directory, "forgotten"), "w").close()

def test_descriptor():
    os.open(__file__, os.O_RDONLY)

def test_thread():
    threading.Thread(target=threading.Event().wait, daemon=True).start()

def test_child_process():
    kept.append(os.posix_spawnp("true", ["true"], os.environ))

def test_segment_of_a_dead_child(tmp_path):
    variables = {**os.environ, "WETLANDS_SHM_BACKEND": "named", "WETLANDS_TMPDIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", ORPHAN], env=variables, check=True)

def test_segment():
    kept.append(shared_empty(1 << 20))
"""
TIERED = """
import pytest

@pytest.fixture
def bare_env(): pass

def test_plain(): pass
def test_by_fixture(bare_env): pass

@pytest.mark.parametrize("name", ["env", "old_env"])
def test_by_parameter(name): pass

@pytest.mark.needs("qt")
def test_skipping():
    pytest.importorskip("a_missing_library")
"""


def run_suite(folder, files, *options):
    """What pytest prints, and each test's last outcome."""
    for name, text in {**files, "conftest.py": (ROOT / "tests" / "conftest.py").read_text()}.items():
        (folder / name).write_text(text)
    variables = {**os.environ, "PYTHONPATH": str(ROOT / "tests"), "PYTEST_ADDOPTS": "", "COLUMNS": "300"}
    command = [sys.executable, "-m", "pytest", "-rA", "--basetemp", folder / "temp", *options]
    printed = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True).stdout
    return printed, {name: word for word, name in re.findall(r"^([A-Z]+) \S+::test_(\S+)", printed, re.M)}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists segments")
def test_each_kind_of_leak_fails_its_test(tmp_path):
    printed, outcomes = run_suite(tmp_path, {"test_leaky.py": LEAKY})
    assert outcomes.pop("nothing") == "PASSED"
    assert list(outcomes.values()) == ["ERROR"] * 6
    for name in outcomes:
        kind = name.removesuffix("_of_a_dead_child").replace("_", " ")
        assert re.search(rf"test_{name} - AssertionError: the test left behind: .*'{kind}'", printed), printed


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists segments")
def test_the_segments_of_a_neighbouring_run_are_not_taken_for_ours(env, monkeypatch):
    monkeypatch.setenv("WETLANDS_SHM_BACKEND", "named")
    before = leaks.named_segments()
    env.launch(worker_env=lambda _: {"WETLANDS_SHM_TAG": "a neighbour of " + os.environ["WETLANDS_SHM_TAG"]})
    theirs = env.execute("wetlands_transfer", "shared_empty", (1 << 20,))
    assert leaks.mapped_segments() and leaks.named_segments() == before
    env.exit()
    env.launch(worker_env=lambda _: {})
    ours = env.execute("wetlands_transfer", "shared_empty", (1 << 20,))
    assert len(leaks.named_segments() - before) == 1
    del theirs, ours


def test_the_tiers_share_out_the_tests_and_a_skip_fails(tmp_path):
    files = {"test_some.py": TIERED, "test_torch.py": "import torch.missing\n"}
    printed, quick = run_suite(tmp_path, files, "--tier=quick", "--numprocesses=1")
    assert quick == {"plain": "PASSED", "by_parameter[env]": "PASSED"}
    assert "other versions of Python (make test-all): 2 tests" in printed
    assert "PyTorch (make test-all): 1 file" in printed

    _, rest = run_suite(tmp_path, files, "--tier=rest", "test_some.py")
    assert rest == {"by_fixture": "PASSED", "by_parameter[old_env]": "PASSED", "skipping": "FAILED"}


def test_of_a_test_with_workers_one_case_is_quick_and_the_others_are_in_the_rest(tmp_path):
    text = "import pytest\n@pytest.mark.parametrize('n', [1, 2, 3])\ndef test_case(manager, n): pass\n"
    printed, quick = run_suite(tmp_path, {"test_cases.py": text}, "--tier=quick")
    _, rest = run_suite(tmp_path, {}, "--tier=rest")
    assert len(quick) == 1 and sorted([*quick, *rest]) == ["case[1]", "case[2]", "case[3]"]
    assert "with other parameters (make test-all): 2 tests" in printed
