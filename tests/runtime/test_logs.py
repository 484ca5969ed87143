import logging
import subprocess
import sys

import pytest
from targets import everyday

from support import TARGETS, TASKS, run_program

EVERYDAY = everyday.__file__

pytestmark = pytest.mark.portable


def test_all_output_reaches_logging_with_its_context_before_the_call_returns(env, caplog):
    caplog.set_level(logging.INFO)
    env.launch(max_workers=2)
    with env.submit(TARGETS, "until_canceled"):
        env.execute(TASKS, "chatter", "é")
        records = list(caplog.records)
    assert {(record.getMessage(), record.levelname, record.stream) for record in records} == {
        ("out é", "INFO", "stdout"),
        ("native é", "INFO", "stdout"),
        ("unfinished é", "INFO", "stdout"),
        ("err é", "WARNING", "stderr"),
        ("log é 100%s", "ERROR", "log"),
    }
    context = {(r.log_source, r.env_name, r.call_target, r.worker_index) for r in records}
    assert context == {("execution", "main", "tasks.py:chatter", 1)}


def test_each_line_is_credited_to_the_call_that_wrote_it(env, caplog):
    caplog.set_level(logging.INFO)
    calls = [
        ("builtins", "print", "builtins:print"),
        (TARGETS, "evaluate", "print('basics.py:evaluate')"),
    ] * 20
    for task in [env.submit(*call) for call in calls]:
        task.wait_for()
    assert [record.getMessage() for record in caplog.records] == [
        record.call_target for record in caplog.records
    ]
    assert len(caplog.records) == 40


def test_show_logs_sets_the_level_and_shows_each_line_once(tmp_path):
    program = """
        import sys
        from wetlands_runtime import EnvironmentManager, show_logs
        env = EnvironmentManager().main_environment
        show_logs(100)
        env.execute(sys.argv[1], "chatter", "hidden")
        show_logs()
        show_logs()
        env.execute(sys.argv[1], "chatter", "shown")
    """
    done = run_program(program, tmp_path, TASKS)
    assert "hidden" not in done.stdout + done.stderr
    assert done.stderr.count("[main:0 tasks.py:chatter] native shown\n") == 1


def test_workers_are_heard_on_standard_error_until_logging_is_set_up(tmp_path):
    program = """
        import contextlib, io, logging, sys
        from wetlands_runtime import EnvironmentManager
        env = EnvironmentManager().main_environment
        env.execute(sys.argv[1], "talk")
        with contextlib.redirect_stderr(io.StringIO()) as notebook:
            env.execute("builtins", "print", "in a cell")
        assert notebook.getvalue() == "[main:0 builtins:print] in a cell\\n"
        env.execute("logging", "basicConfig", kwargs={"level": logging.DEBUG, "force": True})
        env.execute("logging", "debug", "asked for")
        logging.basicConfig(filename="log", level=logging.INFO)
        env.execute("builtins", "print", "to the file")
    """
    done = run_program(program, tmp_path, EVERYDAY)
    assert done.stdout == ""
    for text in (
        "talk] printed",
        "UserWarning: warned",
        "INFO seg.model: loaded 100%",
        "ERROR root: two\nlines",
    ):
        assert done.stderr.count(text) == 1
    assert "detail" not in done.stderr
    assert "DEBUG root: asked for" in done.stderr
    assert "to the file" not in done.stderr
    assert "to the file" in (tmp_path / "log").read_text()


def test_records_keep_their_level_and_name_and_obey_the_hosts_loggers(env, caplog):
    def records():
        caplog.clear()
        env.execute(EVERYDAY, "talk")
        return [(each.name, each.levelname) for each in caplog.records if each.stream == "log"]

    caplog.set_level(logging.DEBUG)
    assert records() == [("seg.model", "INFO"), ("seg.model", "DEBUG"), ("root", "ERROR")]
    assert any(text.startswith("two\nlines\nTraceback") for text in caplog.messages)
    caplog.set_level(logging.ERROR, "seg")
    assert records() == [("root", "ERROR")]


@pytest.mark.parametrize("nested", [False, True])
def test_a_progress_bar_makes_few_lines(env, caplog, nested):
    env.execute(EVERYDAY, "bars", nested)
    assert len(caplog.messages) < 10
    assert "halfway" in caplog.messages
    assert "300/300" in caplog.messages[-1]


@pytest.mark.needs("index")
@pytest.mark.parametrize("kernel", ["ipykernel==6.29.5", "ipykernel>=7"])
def test_workers_are_heard_in_the_notebook_cell_that_is_running(kernel, tmp_path):
    install = ["pip", "install", "--python", sys.executable, "--target", tmp_path / "kernel", "--no-deps"]
    subprocess.run([sys.executable, "-m", "uv", *install, kernel, "nest-asyncio"], check=True)
    program = """
        import sys
        from jupyter_client.manager import run_kernel

        def run(kernel, cell):
            messages = []
            reply = kernel.execute_interactive(cell, output_hook=messages.append, timeout=60)
            assert reply["content"]["status"] == "ok", reply["content"]
            streams = [each["content"] for each in messages if each["msg_type"] == "stream"]
            assert all(each["name"] == "stderr" for each in streams)
            return "".join(each["text"] for each in streams)

        with run_kernel() as kernel:
            run(kernel, "import wetlands_runtime as w; env = w.EnvironmentManager().main_environment")
            run(kernel, "env.launch()")
            for word in ("first", "second"):
                shown = run(kernel, f"env.execute({sys.argv[1]!r}, 'chatter', {word!r})")
                assert all(f"{kind} {word}" in shown for kind in ("out", "native", "err", "log")), shown
    """
    variables = {"IPYTHONDIR": str(tmp_path), "JUPYTER_RUNTIME_DIR": str(tmp_path)}
    run_program(program, tmp_path, TASKS, env={**variables, "PYTHONPATH": str(tmp_path / "kernel")})
