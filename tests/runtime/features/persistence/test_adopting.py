"""Who leaves workers, who adopts them, and that an adopted worker does all that a new one does."""

import gc
import logging
import os
import re
import signal
import time

import numpy as np
import pytest

from wetlands_runtime import EnvironmentManager, ExecutionException, TaskStatus
from wetlands_transfer import shared_copy

from support import is_alive, routes, wait_until
from support.persistence import POSIX_ONLY, keeper_of, wait_for_end
from support.prompts import at_terminal

pytestmark = POSIX_ONLY
LONG = pytest.mark.needs("long")


@pytest.fixture
def adopted(programs, monkeypatch):
    """An environment whose worker an earlier launch has used and left."""
    monkeypatch.setenv("PYTEST_CURRENT_TEST", os.environ["PYTEST_CURRENT_TEST"].replace("(setup)", "(call)"))
    programs.pid = programs.leave_one()
    with programs.launched() as env:
        assert env.execute(programs.work, "pid") == programs.pid
        yield env


def test_a_second_program_gets_the_worker_with_its_imports(programs):
    source = """
        env.launch(persistent=True)
        say(*env.execute("work.py", "run", "state['runs'] = state.get('runs', 0) + 1; pid(), state['runs']"))
    """
    pid, runs = programs.run(source)
    assert (runs, programs.waiting(), programs.stderr) == (1, [pid], "")
    assert programs.run(source) == [pid, 2]


@pytest.mark.parametrize(
    "way", ["manager", *(pytest.param(way, marks=LONG) for way in ("with", "detach", "dropped"))]
)
def test_these_leave_idle_workers_waiting(programs, way):
    manager = EnvironmentManager(programs.root)
    env = manager.main_environment
    env.launch(persistent=60)
    pid = env.execute(programs.work, "pid")
    assert programs.waiting() == []
    if way == "dropped":
        del env, manager
        gc.collect()
        wait_until(programs.waiting)
    else:
        {"with": env.__exit__, "manager": manager.exit, "detach": env.detach}[way]()
        assert not env.launched()
    assert programs.waiting() == [pid]


def test_exit_stops_them_with_their_keepers(programs, adopted):
    keeper = keeper_of(programs.pid)
    adopted.exit()
    assert not is_alive(programs.pid) and programs.waiting() == []
    wait_for_end(keeper)
    assert os.listdir(programs.root) == []


def test_detach_is_refused_with_unfinished_tasks_and_a_later_call_adopts_again(programs, adopted):
    task = adopted.submit(programs.work, "until_canceled")
    with pytest.raises(RuntimeError, match=r"detach: .* has unfinished tasks"):
        adopted.detach()
    task.cancel()
    assert task.wait_for().status is TaskStatus.CANCELED
    adopted.detach()
    adopted.detach()
    assert adopted.execute(programs.work, "pid") == programs.pid


def test_detach_refuses_ordinary_workers(env):
    env.launch()
    with pytest.raises(RuntimeError, match="not persistent"):
        env.detach()
    assert env.launched()


@pytest.mark.parametrize("value", [0, -1, "yes", float("inf"), float("nan")])
def test_a_bad_time_is_refused(env, value):
    with pytest.raises(ValueError, match="launch: persistent is"):
        env.launch(persistent=value)


@LONG
def test_the_end_stops_busy_workers_and_the_next_launch_starts_the_rest(programs, tmp_path):
    with programs.launched(max_workers=2) as env:
        task = env.submit(programs.work, "block", str(tmp_path / "pids"))
        wait_until((tmp_path / "pids").exists)
        idle = env.execute(programs.work, "pid")
    assert task.status is TaskStatus.FAILED and programs.waiting() == [idle]
    assert not any(is_alive(int(pid)) for pid in (tmp_path / "pids").read_text().split())
    with programs.launched(max_workers=3) as env:
        assert (env.worker_count, env.execute(programs.work, "pid")) == (3, idle)
    assert len(programs.waiting()) == 3


def test_an_ordinary_launch_adopts_nothing_and_loads_none_of_this(programs):
    pid = programs.leave_one()
    source = """
        listing = "[name for name in sys.modules if 'persistence' in name]"
        model = env.resident("work.py", "load", "a")
        env.execute(model, "get")
        say(env.execute("work.py", "pid"), eval(listing), env.execute("work.py", "run", listing))
    """
    other, *loaded = programs.run(source)
    assert other != pid and loaded == [[], []] and programs.waiting() == [pid]


@LONG
def test_arrays_cross_by_shared_memory_and_every_kind_of_call_works(backend, programs):
    image, pids = np.arange(1 << 20).reshape(1024, 1024), set()
    for _ in range(2):
        with programs.launched() as env:
            task = env.submit(programs.work, "double", image).wait_for()
            assert (task.result == 2 * image).all() and set(routes(task).values()) == {"shared_memory"}
            shared = shared_copy(image)
            env.execute(programs.work, "run", ("values[0].fill(7)", shared))
            assert (shared == 7).all()
            assert list(env.map(programs.work, "double", range(300))) == list(range(0, 600, 2))
            assert list(env.stream(programs.work, "count", 3)) == [0, 1, 2]
            assert (env.map_tiles(programs.work, "double", image, tile=512, overlap=8) == 2 * image).all()
            assert env.function(lambda value: value + 1)(1) == env.executor().submit(abs, -2).result()
            pids.add(env.execute(programs.work, "pid"))
        assert (task.result == 2 * image).all()
    assert len(pids) == 1


@LONG
def test_each_host_gets_its_own_output_logs_and_warnings(programs, caplog):
    caplog.set_level(logging.INFO, "wetlands_runtime.worker")
    later = "threading.Timer(0.1, lambda: (print('x' * 300000), open('printed', 'w').close())).start()"
    for name in ("first", "second"):
        caplog.clear()
        with programs.launched() as env:
            text = f"print('{name}'); logging.getLogger('lab').warning('{name}'); warnings.warn('old')"
            env.execute(programs.work, "run", text)
            env.execute(
                programs.work,
                "run",
                later.replace("'printed'", repr(str(programs.folder / name))).replace("0.1", "1"),
            )
            records = [(r.stream, r.call_target, r.getMessage().split(": ")[-1]) for r in caplog.records]
        assert sorted(records) == [
            ("log", "work.py:run", name),
            ("stderr", "work.py:run", "old"),
            ("stdout", "work.py:run", name),
        ]
        wait_until((programs.folder / name).exists)  # so a print for nobody neither blocks nor fails


@LONG
def test_a_cancel_of_an_earlier_program_does_not_hit_the_task_with_its_number(programs):
    source = """
        env.launch(persistent=True)
        if sys.argv[1] == "cancel":
            task = env.submit("work.py", "until_canceled")
            task.cancel()
            say(task.wait_for().status.name)
        else:
            say(env.function(lambda task: task.cancel_requested)())
    """
    assert programs.run(source, "cancel") == ["CANCELED"]
    assert programs.run(source, "ask") == [False]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("os.abort()", "killed by SIGABRT"),
        pytest.param("os._exit(7)", "exit code 7", marks=LONG),
    ],
)
def test_an_adopted_worker_that_is_lost_is_explained_and_replaced(programs, adopted, text, error):
    with pytest.raises(ExecutionException, match=error):
        adopted.execute(programs.work, "run", text)
    new = adopted.execute(programs.work, "pid")
    adopted.detach()
    assert programs.waiting() == [new] and not is_alive(programs.pid)


@LONG
def test_a_forced_cancel_kills_its_children_too(programs, adopted, tmp_path):
    task = adopted.submit(programs.work, "block", str(tmp_path / "pids"))
    wait_until((tmp_path / "pids").exists)
    task.cancel(force=True, grace=0)
    assert task.wait_for().status is TaskStatus.CANCELED
    wait_for_end(*map(int, (tmp_path / "pids").read_text().split()))


@LONG
def test_a_worker_whose_keeper_is_killed_is_replaced(programs, adopted):
    os.kill(keeper_of(programs.pid), signal.SIGKILL)
    wait_for_end(programs.pid)
    assert adopted.execute(programs.work, "pid") != programs.pid


@LONG
@pytest.mark.parametrize("is_forked", [False, True])
def test_a_busy_worker_ends_when_its_host_is_killed(programs, tmp_path, is_forked):
    source = """
        env.launch(persistent=True)
        if sys.argv[1] == "block":
            if sys.argv[2] == "True" and not os.fork():
                sys.stdin.read(), os._exit(0)
            env.execute("work.py", "block", "pids")
        say(env.execute("work.py", "pid"))
    """
    [pid] = programs.run(source, "leave")
    keeper, host = keeper_of(pid), programs.start(source, "block", is_forked, stdin=-1)
    wait_until((tmp_path / "pids").exists)
    worker, child = map(int, (tmp_path / "pids").read_text().split())
    host.kill()
    wait_for_end(worker, child, keeper)
    assert worker == pid and programs.waiting() == []


@LONG
def test_tasks_count_against_the_limit_across_programs(programs):
    pids = [programs.leave_one(max_tasks_per_worker=2) for _ in range(3)]
    assert pids[0] == pids[1] != pids[2]


@LONG
def test_a_later_program_has_its_own_strategies_directory_and_importable_folders(programs):
    programs.write("codec.py", """
        from wetlands_transfer import ArgumentTransferStrategy, TransferHandle
        class Adding(ArgumentTransferStrategy):
            name = "adding"
            def __init__(self, amount):
                self.amount = amount
            def prepare(self, value):
                return TransferHandle({"value": value})
            def finalize(self, payload):
                return [*payload["value"], self.amount]
    """)  # fmt: skip
    programs.write("lib/neighbour.py", "")
    source = """
        from wetlands_transfer import registry
        work, got = os.path.join(os.path.dirname(__file__), "work.py"), None
        if sys.argv[1] != "none":
            sys.path.append(os.path.join(os.path.dirname(__file__), "lib"))
            import codec
            registry.register_strategy(codec.Adding(int(sys.argv[1])))
        env.launch(persistent=True)
        if sys.argv[1] != "none":
            got = env.execute(work, "run", ("str(values[0])", [0]), transfer={1: "adding"})
        found = "import importlib.util as u; pid(), os.getcwd(), os.environ['PWD'], "
        # A worker that had found this module for an earlier program would be replaced.
        found += "bool(u.find_spec('neighbour'))" if sys.argv[1] == "none" else "None"
        say(got, *env.execute(work, "run", found))
    """
    here, there = str(programs.folder), str(programs.folder / "root")
    _, pid, *_ = programs.run(source, 1, env={"PWD": here})
    assert programs.run(source, 2, env={"PWD": here})[:2] == ["[0, 2]", pid]
    assert programs.run(source, "none", cwd=there, env={"PWD": there}) == [None, pid, there, there, False]


@LONG
def test_a_worker_of_another_python_is_adopted(programs, bare_env):
    pids = set()
    for _ in range(2):
        with programs.manager().load("bare", bare_env.path) as env:
            env.launch(persistent=True)
            pids.add(env.execute(env.function(lambda: [os.getpid()]).resident(), "__getitem__", 0))
    assert [*pids] == programs.waiting()


@LONG
def test_cancelling_a_launch_in_the_background_leaves_no_worker(programs):
    env = programs.manager().main_environment
    task = env.submit_launch(persistent=True, max_workers=2)
    time.sleep(0.05)
    task.cancel()
    if task.wait_for().status is TaskStatus.CANCELED:
        assert not env.launched()
    assert programs.waiting() == []


@LONG
def test_reload_replaces_an_adopted_worker_after_an_edit(programs):
    path = programs.write("seg.py", "import os\ndef answer():\n    return os.getpid(), 1")
    with programs.launched(reload=True) as env:
        first = env.execute(path, "answer")
    with programs.launched(reload=True) as env:
        assert env.execute(path, "answer") == first
        path.write_text(path.read_text().replace("1", "22"))
        pid, value = env.execute(path, "answer")
    assert value == 22 and programs.waiting() == [pid]


@LONG
def test_an_adopted_worker_stops_at_each_programs_terminal(programs):
    programs.write("stops.py", "import os\ndef stop(value):\n    breakpoint()\n    return os.getpid()")
    results = set()
    for value in (41, 42):
        program = f"env.launch(persistent=True)\nattempt(env.execute, 'stops.py', 'stop', {value})"
        with at_terminal(programs.folder, program) as screen:
            screen.until()
            assert screen.ask("p value") == f"{value}\n"
            screen.type("c\n")
            results.update(re.findall(r"result: (\d+)", screen.rest()))
            screen.process.wait(60)
    assert [*map(int, results)] == programs.waiting()


@LONG
def test_a_timeout_shows_where_an_adopted_worker_was(programs, adopted):
    with pytest.raises(ExecutionException, match="timed out") as raised:
        adopted.execute(programs.work, "block", "pids", timeout=1)
    assert "in block" in f"{raised.value}{raised.value.traceback}"


def test_threads_are_ordinary_workers_with_one_warning(programs, caplog):
    for _ in range(2):
        with programs.launched(in_process=True) as env:
            assert env.execute("os", "getpid") == os.getpid()
            env.detach()
    assert [r.getMessage() for r in caplog.records] == [
        "The workers of environment 'main' are not persistent, because they are threads of this program "
        "(in_process)."
    ]
    assert programs.waiting() == []
