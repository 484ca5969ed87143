"""pdb in a worker, with a person at the host's terminal."""

import shutil
import sys
import time

import pytest

from support import ROOT
from support.prompts import at_terminal

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pty")
long = pytest.mark.needs("long")


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "wetlands_transfer"  # a user's folder may have our name
    folder.mkdir()
    shutil.copy(ROOT / "tests" / "targets" / "stops.py", folder)
    return folder


def step_to(screen, text):
    """Python 3.13 stops on the line of the breakpoint, and earlier versions on the next."""
    shown = screen.until()
    return shown if f"-> {text}" in shown else shown + screen.ask("n")


def test_a_person_looks_around_changes_a_value_and_goes_on(folder):
    with at_terminal(folder, "attempt(env.execute, 'stops.py', 'scale', 5)") as screen:
        shown = step_to(screen, "doubled = double(value)")
        assert shown.index("about to stop") < shown.index("scale stopped in worker 0 of environment")
        assert screen.ask("p value, 'µm'") == "(5, 'µm')\n"
        assert screen.ask("print(factor)") == "3\n"
        assert "->\t    doubled = double(value)" in screen.ask("ll")
        assert "wetlands_runtime" not in screen.ask("where")
        assert "Oldest frame" in screen.ask("up")
        screen.ask("factor = 100")
        screen.type("c\n")
        assert "result: 1000" in screen.rest()


@pytest.mark.needs("pythons")
@pytest.mark.parametrize("version", ["3.8", "3.9", "3.10", "3.12", "3.13", "3.14", "3.15"])
def test_every_python_steps_quits_and_examines_a_failure(folder, manager, version):
    python = manager.create(f"bare-{version}", {"python": version}, isolated=True).installation.python
    program = """
        env.launch(post_mortem=True)
        for name, value in [("scale", 5), ("with_pdb", 1), ("later", 1), ("fail", 0), ("watch", 1)]:
            attempt(env.execute, "stops.py", name, value)
        attempt(env.execute, "stops.py", "is_let_go")
    """
    with at_terminal(folder, program, python=python) as screen:
        step_to(screen, "doubled = double(value)")
        assert "--Call--" in screen.ask("s")
        assert "double()->10" in screen.ask("r")
        screen.type("interact\nvalue + 37\nexit()\n")
        assert "42" in screen.until()
        while "scale()->30" not in screen.ask("n"):
            pass
        assert "result: 30" in screen.ask("s")  # a step out of the function lets it finish
        assert "error: DebuggerQuit" in screen.ask("q")
        while "result: 2" not in (shown := screen.ask("n")):
            assert "wetlands_runtime" not in shown and "asyncio" not in shown.replace("await asyncio", "")
        assert screen.ask("p top") == "12\n"
        assert "error: ZeroDivisionError" in screen.ask("c")
        screen.ask("p held")
        screen.type("c\n")
        assert "result: 1\nresult: True" in screen.rest()


@long
def test_q_ctrl_c_and_ctrl_d_fail_that_call_alone(folder):
    import termios

    program = """
        first = env.execute("os", "getpid")
        for name in ("scale", "scale", "scale", "forgiving", "on_a_thread"):
            attempt(env.execute, "stops.py", name, 1)
        print("same worker:", env.execute("os", "getpid") == first)
        input("done")
    """
    with at_terminal(folder, program) as screen:
        for keys, how in [
            ("q\n", "quit"),
            ("p va\x03", "ended with Ctrl-C"),
            ("\x04", "quit"),
            *[("q\n", "quit")] * 2,
        ]:
            screen.until()
            screen.type(keys)
            screen.until("error: ")
            assert f"was {how} in the debugger" in screen.until("\n")
        assert "same worker: True" in screen.until("done")
        assert termios.tcgetattr(screen.descriptor)[-1][termios.VINTR] == b"\x03"


CALLS = {
    "async": ("env.execute('stops.py', 'later', 1)", "2", 1),
    "thread": ("env.execute('stops.py', 'on_a_thread', 1)", "[1]", 1),
    "stream": ("list(env.stream('stops.py', 'count', 1))", "[1, 2]", 2),
    "map": ("sum(env.map('stops.py', 'only_at', range(-500, 500)))", "-500", 1),
    "chunks": ("sum(env.map('stops.py', 'only_at', range(9), chunksize=4))", "36", 1),
    "factory": ("env.execute(env.resident('stops.py', 'Model', 1), 'get')", "1", 1),
    "executor": ("env.executor().submit(lambda value: breakpoint() or value, 1).result()", "1", 1),
    "unwaited": ("(task := env.submit('stops.py', 'scale', 1), poll(task))[1]", "6", 1),
}


@long
@pytest.mark.parametrize("in_process", [False, True])
def test_every_kind_of_call_stops(folder, in_process):
    program = f"""
        import numpy as np
        def poll(task):
            while not task.status.is_finished():
                time.sleep(0.01)
            return task.result
        env.launch(in_process={in_process})
        for call, _, _ in {[*CALLS.values()]!r}:
            attempt(eval, call, globals())
        attempt(lambda: env.map_tiles("stops.py", "tile", np.arange(4), tile=2, overlap=0))
    """
    with at_terminal(folder, program) as screen:
        for _, result, stops in CALLS.values():
            for _ in range(stops):
                screen.until()
                assert screen.ask("p value") == "1\n"
                screen.type("c\n")
            screen.until(f"result: {result}\n")
        screen.until()
        screen.type("c\n")
        assert "result: [1 2 3 4]" in screen.rest()


@long
def test_two_workers_take_turns_and_no_timeout_counts_the_wait(folder):
    program = """
        env.launch(max_workers=2, worker_timeout=3)
        tasks = [env.submit("stops.py", "scale", value, timeout=3) for value in (1, 2)]
        print([task.wait_for().result for task in tasks])
    """
    with at_terminal(folder, program) as screen:
        screen.until()
        first = screen.ask("p value")
        time.sleep(4)
        assert "stopped in worker" not in screen.ask("n")
        assert screen.ask("p value") == first
        assert "stopped in worker" in screen.ask("c")
        assert {first, screen.ask("p value")} == {"1\n", "2\n"}
        screen.type("c\n")
        assert "[6, 12]" in screen.rest()


@long
def test_neither_a_maps_timeout_nor_that_of_a_nested_calls_caller_counts_the_wait(folder):
    program = """
        @routine
        def inner():
            breakpoint()
            return os.getpid()
        def outer():
            return inner() != os.getpid()
        env.launch(max_workers=2, worker_timeout=3)
        list(env.map("time", "sleep", [0.1, 0.1]))
        attempt(list, env.map("stops.py", "only_at", [1], timeout=3))
        with env.dispatching(nested=True):
            attempt(env.function(routine(outer), timeout=3))
    """
    with at_terminal(folder, program) as screen:
        for _ in range(2):
            screen.until()
            time.sleep(4)
            screen.type("c\n")
        screen.rest()
        assert "result: [1]" in screen.text and "result: True" in screen.text


@long
@pytest.mark.parametrize(
    ("action", "ending"),
    [("task.cancel()", "CANCELED"), ("env.exit()", "FAILED"), ("os.kill(pid, 9)", "FAILED")],
)
def test_the_prompt_goes_when_its_call_ends_and_leaves_the_keyboard_to_the_program(folder, action, ending):
    program = f"""
        pid, task = env.execute("os", "getpid"), env.submit("stops.py", "scale", 1)
        while not os.path.exists("now"):
            time.sleep(0.01)
        {action}
        print(task.wait_for(check=False).status.name)
        print("got", input("name? "))
        attempt(env.execute, "stops.py", "only_at", 1)
    """
    with at_terminal(folder, program) as screen:
        screen.until()
        (folder / "now").touch()
        assert ending in screen.until("name? ")
        screen.type("Ada\n")
        assert "got Ada" in screen.until()
        screen.type("c\n")
        assert "result: 1" in screen.rest()


@long
def test_closing_a_map_or_a_stream_takes_its_prompt_away_and_keeps_the_worker(folder):
    program = """
        pid = env.execute("os", "getpid")
        def close_when_told(name, closable):
            while not os.path.exists(name):
                time.sleep(0.01)
            closable.close()
            print("closed", name, env.execute("os", "getpid") == pid)
        close_when_told("map", env.map("stops.py", "scale", range(5)))
        stream = env.stream("stops.py", "count", 1, prefetch=1)
        threading.Thread(target=attempt, args=(next, stream, None)).start()
        close_when_told("stream", stream)
    """
    with at_terminal(folder, program) as screen:
        for name in ("map", "stream"):
            screen.until()
            (folder / name).touch()
            screen.until(f"closed {name} True")
        screen.rest()
        assert "DebuggerQuit" not in screen.text


@long
def test_a_breakpoint_that_was_set_at_the_prompt_ends_with_its_call(folder):
    program = """
        attempt(env.execute, "stops.py", "scale", 1)
        attempt(env.execute, "stops.py", "double", 4)
    """
    with at_terminal(folder, program) as screen:
        screen.until()
        screen.ask("b double")
        assert "return value * 2" in screen.ask("c")
        screen.type("c\n")
        assert "result: 6\nresult: 8" in screen.rest()


@long
def test_post_mortem_opens_where_each_kind_of_call_raised_and_the_error_stays(folder):
    program = """
        env.launch(post_mortem=True, worker_timeout=30)
        attempt(env.execute, "stops.py", "misspelt")
        attempt(env.execute, "stops.py", "fail", 0)
        attempt(list, env.map("stops.py", "fail", [1, 0, 2], chunksize=3))
        attempt(list, env.stream("stops.py", "fail_later", 0))
        attempt(env.execute, env.resident("stops.py", "fail", 0), "get")
    """
    with at_terminal(folder, program) as screen:
        assert "(Pdb)" not in screen.until("error: AttributeError")
        for keys in ("c\n", "q\n", "\x03", "n\n"):
            shown = screen.until()
            assert "failed in worker 0" in shown and "division by zero" in shown and "top / value" in shown
            assert "divide(value)" in screen.ask("up")
            assert "Oldest frame" in screen.ask("up")
            screen.type(keys)
            screen.until("error: ZeroDivisionError")
        screen.rest()


@long
def test_a_repl_keeps_its_keyboard_until_it_waits_for_the_task(folder):
    with at_terminal(folder, "env.launch()", "-i") as screen:
        screen.until(">>> ")
        screen.type("task = env.submit('stops.py', 'scale', 1)\n")
        assert "(Pdb)" not in screen.until("wait_for()")
        screen.type("6 * 7\n")
        screen.until("42")
        screen.type("attempt(task.wait_for)\n")
        screen.until()
        screen.type("\x03")
        screen.until("was ended with Ctrl-C in the debugger")
        screen.type("exit()\n")
        screen.rest()


@long
def test_ipython_at_a_terminal_does_too(folder):
    with at_terminal(
        folder, "env.launch()", "-m", "IPython", "--no-simple-prompt", "--colors=nocolor", "-i"
    ) as screen:
        screen.until("In [1]")
        screen.type("task = env.submit('stops.py', 'scale', 1)\r")
        assert "(Pdb)" not in screen.until("wait_for()")
        screen.type("attempt(lambda: task.wait_for().result)\r")
        screen.until()
        screen.type("c\r")
        screen.until("result: 6")
        screen.until("In [3]")
        screen.type("exit\r")
        screen.rest()


@long
def test_the_hosts_own_breakpoints_are_as_before_beside_a_worker_on_its_thread(folder):
    program = """
        env.launch(in_process=True)
        def own(secret):
            breakpoint()
            return secret
        attempt(own, 7)
    """
    with at_terminal(folder, program) as screen:
        assert "own()" in screen.until()
        screen.type("c\n")
        assert "result: 7" in screen.rest()
