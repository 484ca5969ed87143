"""Breakpoints with nobody to answer, and what a timeout's error shows."""

import sys

import pytest

from wetlands_runtime import ExecutionException

from support import ROOT, run_program

STOPS = str(ROOT / "tests" / "targets" / "stops.py")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork or a signal")


@pytest.fixture(autouse=True)
def no_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("in_process", [False, True])
def test_calls_go_on_after_one_warning(env, caplog, in_process):
    env.launch(in_process=in_process)
    assert list(env.map(STOPS, "twice", range(20))) == list(range(20))
    assert env.execute(STOPS, "twice", 1) == 1
    (warning,) = warnings(caplog)
    assert "stops.py" in warning and "breakpoint was passed over" in warning


def test_pdb_by_name_and_post_mortem_go_on_too(env, caplog):
    env.launch(post_mortem=True)
    assert env.execute(STOPS, "with_pdb", 1) == 2
    for _ in range(2):
        with pytest.raises(ExecutionException, match="ZeroDivisionError"):
            env.execute(STOPS, "fail", 0)
    assert ["post_mortem" in each for each in warnings(caplog)] == [False, True]


def test_pythonbreakpoint_can_turn_breakpoints_off(env, caplog):
    env.launch(worker_env=lambda _: {"PYTHONBREAKPOINT": "0"})
    assert env.execute(STOPS, "twice", 1) == 1
    assert warnings(caplog) == []


@posix
def test_a_forked_child_goes_on(env, caplog):
    assert env.execute(STOPS, "in_a_child", 7) == 7
    assert "it is in a child process" in caplog.text


def test_a_plain_call_loads_neither_feature_nor_pdb(tmp_path):
    program = """
        import sys, wetlands_runtime
        env = wetlands_runtime.EnvironmentManager().main_environment
        names = [*sys.modules, *env.execute("builtins", "eval", "[*__import__('sys').modules]"), *sys.modules]
        print([name for name in names if "debugging" in name or "reloading" in name or name == "pdb"])
    """
    assert run_program(program, tmp_path).stdout == "[]\n"


@pytest.mark.parametrize("option", ["reload", "post_mortem"])
def test_a_switch_must_be_true_or_false(env, option):
    with pytest.raises(ValueError, match=f"{option} is 'yes'"):
        env.launch(**{option: "yes"})


def timed_out(env, function, module=STOPS, **options):
    env.execute(module, "double", 1)
    env.execute("builtins", "exec", "import asyncio, ctypes")
    with pytest.raises(ExecutionException, match="timed out") as raised:
        env.execute(module, function, **options)
    assert raised.value.category == "timeout"
    return str(raised.value)


def test_a_timeout_shows_the_users_frames_and_logs_nothing(env, caplog):
    text = timed_out(env, "stuck_in_python", timeout=0.5)
    assert text.index("in stuck_in_python") < text.index("in nap") < text.index("# napping")
    assert "wetlands_runtime" not in text
    assert caplog.text == ""


@pytest.mark.needs("long")
@pytest.mark.parametrize(
    ("function", "line"),
    [
        pytest.param("stuck_with_the_gil", "# matching", marks=posix),
        pytest.param("stuck_in_c", "# in c", marks=posix),
        pytest.param("stuck_in_a_coroutine", "# awaiting", marks=posix),
        ("stuck_in_a_thread", "# napping"),
    ],
)
@pytest.mark.parametrize("worker", ["env", "bare_env"])
def test_a_timeout_shows_where_it_was_stuck(request, worker, function, line):
    text = timed_out(request.getfixturevalue(worker), function, timeout=1)
    assert line in text and f"in {function}" in text and "base_events" not in text


@pytest.mark.needs("long")
def test_worker_timeout_shows_it_too_whatever_the_files_name(env, tmp_path):
    file = tmp_path / "größe 細胞.py"
    file.write_bytes((ROOT / "tests" / "targets" / "stops.py").read_bytes())
    env.launch(worker_timeout=3)
    text = timed_out(env, "stuck_in_python", file)
    assert file.name in text and "# napping" in text
