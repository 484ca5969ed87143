import logging

import pytest

from support import TARGETS, TASKS, run_program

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


def test_output_is_silent_until_one_call_shows_it(tmp_path):
    program = """
        import sys
        from wetlands_runtime import EnvironmentManager, show_logs
        env = EnvironmentManager().main_environment
        env.execute(sys.argv[1], "chatter", "hidden")
        show_logs()
        show_logs()
        env.execute(sys.argv[1], "chatter", "shown")
    """
    done = run_program(program, tmp_path, TASKS)
    assert "hidden" not in done.stdout + done.stderr
    assert done.stderr.count("[main:0 tasks.py:chatter] native shown\n") == 1
