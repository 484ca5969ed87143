"""An editor's breakpoints in a worker, with the host under a real debugpy."""

import time

import psutil
import pytest

from support.editor import editor

pytestmark = pytest.mark.needs("long")

WORK = """import sys, time
def scale(value):
    factor = 3
    result = value * factor
    breakpoint()
    return result, sys.version_info[:2]
def hang():
    time.sleep(600)  # hanging
"""
PROGRAM = """
import json, wetlands_runtime
with wetlands_runtime.EnvironmentManager() as manager, open("report", "w") as report:
    env = manager.load("other", {python!r})
    env.launch(worker_timeout=6)
    print(env.execute("work.py", "scale", 5, timeout=6), file=report)
    try:
        env.execute("work.py", "hang", timeout=2)
    except wetlands_runtime.ExecutionException as error:
        print(error, file=report)
"""


@pytest.mark.parametrize("worker", ["bare_env", "new_env"])
def test_a_worker_on_another_python_stops_and_no_timeout_kills_it_there(request, worker, tmp_path):
    python = str(request.getfixturevalue(worker).installation.python)
    (work := tmp_path / "work.py").write_text(WORK)
    (program := tmp_path / "program.py").write_text(PROGRAM.format(python=python))
    with editor(program, [(work, 4)]) as debugger:
        child = debugger.next_child()
        while "boot.py" not in " ".join(psutil.Process(child.pid).cmdline()):
            child = debugger.next_child()
        thread = child.event("stopped")["body"]["threadId"]
        frame = child.request("stackTrace", threadId=thread)["stackFrames"][0]
        assert (frame["name"], frame["line"]) == ("scale", 4)
        child.request("setExpression", expression="factor", value="4", frameId=frame["id"])
        time.sleep(8)
        child.request("continue", threadId=thread)
        child.event("stopped")  # breakpoint() belongs to the editor too
        child.request("continue", threadId=thread)
        while debugger.next_child() is not None:
            pass
    report = (tmp_path / "report").read_text()
    assert report.startswith(f"(20, (3, {9 if worker == 'bare_env' else 13}))")
    assert "timed out" in report and "# hanging" in report and "pydevd" not in report
