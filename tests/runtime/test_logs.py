import logging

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
