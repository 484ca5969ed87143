"""The debugger's prompt, a timeout's stack and reload, with workers on a cluster."""

import shutil
import sys

import pytest

from wetlands_runtime import ExecutionException

from support import ROOT, wait_until
from support.prompts import at_terminal

STOPS = ROOT / "tests" / "targets" / "stops.py"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pty")
def test_the_prompt_is_at_the_hosts_terminal(shared_cluster, client, tmp_path):
    shutil.copy(STOPS, tmp_path)
    program = f"""
        import distributed
        with distributed.Client({shared_cluster.address!r}) as client, env:
            env.launch(cluster=client, post_mortem=True)
            attempt(env.execute, "stops.py", "scale", 5)
            attempt(env.execute, "stops.py", "fail", 0)
    """
    with at_terminal(tmp_path, program) as screen:
        screen.until()
        screen.ask("factor = 4")
        assert "result: 40" in screen.ask("c")
        assert screen.ask("p top") == "12\n"
        screen.type("q\n")
        assert "error: ZeroDivisionError" in screen.rest()


def test_a_timeout_shows_where_the_function_was(remote):
    with pytest.raises(ExecutionException, match=r"(?s)timed out.*# napping"):
        remote.execute(STOPS, "stuck_in_python", timeout=3)


def test_reload_follows_an_edit_and_an_open_map_keeps_its_code(client, env, tmp_path):
    def edit(number):
        (tmp_path / "helper.py").write_text(f"VERSION = {number}")

    def items():
        yield from range(4)
        wait_until((tmp_path / "gate").exists, 60)
        yield from range(6)

    (work := tmp_path / "work.py").write_text("import helper\ndef version(_=0):\n    return helper.VERSION")
    edit(1)
    with env:
        env.launch(cluster=client, reload=True)
        results = env.map(work, "version", items())
        seen = [next(results)]
        edit(2)
        assert [env.execute(work, "version") for _ in range(3)] == [2] * 3
        (tmp_path / "gate").touch()
        assert [*seen, *results] == [1] * 10
        assert env.execute(work, "version") == 2
