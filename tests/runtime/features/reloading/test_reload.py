"""`launch(reload=True)`."""

import importlib
import os
import time

import numpy as np
import pytest

from wetlands_runtime import ExecutionException

from support import is_alive, run_program, wait_until
from support.hosts import host  # noqa: F401

# ruff: noqa: F811 - the fixture is imported
long = pytest.mark.needs("long")

WORK = """
import os, time
import helper
def version(item=None):
    return {own}, helper.VERSION
def lazily():
    import late
    return late.VERSION
def when(gate):
    while not os.path.exists(gate):
        time.sleep(0.01)
    return version()
def slowly(item):
    time.sleep(0.02)
    return version()
def versions():
    while True:
        yield version()
def fill(tile):
    return tile * 0 + helper.VERSION
class Model:
    def get(self):
        return version()
"""


class Project:
    def __init__(self, folder):
        self.folder, self.work = folder, folder / "work.py"
        self.edit(work=1, helper=1, late=1)

    def edit(self, **versions):
        """Each edit keeps the file's size and time, which is the hardest kind to notice."""
        for name, number in versions.items():
            path = self.folder / f"{name}.py"
            path.write_text(WORK.format(own=number) if name == "work" else f"VERSION = {number}\n")
            if os.name == "posix":
                os.utime(path, (1e9, 1e9))


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    return Project(tmp_path)


def test_the_next_call_runs_the_new_code_and_only_an_edit_replaces_the_worker(env, project, caplog):
    env.launch(reload=True)
    model = env.resident(project.work, "Model")
    assert (env.execute(model, "get"), env.execute(project.work, "lazily")) == ((1, 1), 1)
    first = env.execute("os", "getpid")
    project.edit(work=1)
    assert env.execute("os", "getpid") == first
    project.edit(helper=2)
    assert env.execute(model, "get") == (1, 2)
    assert env.execute(project.work, "lazily") == 1
    project.edit(late=3)
    assert env.execute(project.work, "lazily") == 3
    assert not is_alive(first) and caplog.text == ""


@long
@pytest.mark.parametrize("worker", ["env", "bare_env"])
def test_every_worker_follows_every_edit(request, worker, project):
    env = request.getfixturevalue(worker)
    env.launch(reload=True, max_workers=2, max_pending=1)
    version = env.function(project.work, "version")
    for number in range(2, 6):
        project.edit(**{"work" if number % 2 else "helper": number})
        assert {max(task.wait_for().result) for task in [version.submit() for _ in range(6)]} == {number}


@long
def test_a_mistake_fails_the_call_and_its_mending_works(env, project):
    env.launch(reload=True)
    env.execute(project.work, "version")
    (project.folder / "helper.py").write_text("VERSION = (")
    with pytest.raises(ExecutionException, match="SyntaxError"):
        env.execute(project.work, "version")
    project.edit(helper=2)
    assert env.execute(project.work, "version") == (1, 2)
    (project.folder / "added.py").write_text("VERSION = 7")
    (project.folder / "helper.py").write_text("from added import VERSION")
    assert env.execute(project.work, "version") == (1, 7)


@long
def test_a_running_call_and_a_stream_keep_their_code_and_a_queued_call_gets_the_new(env, project):
    env.launch(reload=True)
    env.execute(project.work, "version")
    running = env.submit(project.work, "when", str(project.folder / "gate"))
    queued = env.submit(project.work, "version")
    project.edit(work=2)
    (project.folder / "gate").touch()
    assert [running.wait_for().result, queued.wait_for().result] == [(1, 1), (2, 1)]
    with env.stream(project.work, "versions") as stream:
        assert next(stream) == (2, 1)
        project.edit(work=3)
        assert next(stream) == (2, 1)
    assert env.execute(project.work, "version") == (3, 1)


@long
@pytest.mark.parametrize(
    "options", [{}, {"max_workers": 2}, {"max_tasks_per_worker": 10}], ids=["one", "two", "replaced"]
)
def test_an_open_map_keeps_its_code_while_other_calls_get_the_new(env, project, options, caplog):
    env.launch(reload=True, **options)

    def items():
        yield from range(10)
        wait_until((project.folder / "gate").exists)
        yield from range(20)

    results = env.map(project.work, "slowly", items())
    seen = [next(results)]
    project.edit(work=2, helper=2)
    assert env.execute(project.work, "version") == (2, 2)
    (project.folder / "gate").touch()
    assert [*seen, *results] == [(1, 1)] * 30
    assert set(env.map(project.work, "slowly", range(6))) == {(2, 2)}
    assert caplog.text == ""


@long
def test_a_worker_that_is_still_importing_at_the_edit_gets_the_maps_code(env, project):
    gate, slow = project.folder / "gate", project.folder / "slow.py"
    slow.write_text(
        "import os, time\n"
        f"while os.environ['NUMBER'] == '1' and not os.path.exists({str(gate)!r}): time.sleep(0.01)\n"
        "import helper\n"
        "def version(item): return time.sleep(0.05) or (helper.VERSION, os.environ['NUMBER'])"
    )
    env.launch(reload=True, max_workers=2, worker_env=lambda number: {"NUMBER": str(number)})
    results = env.map(slow, "version", range(20), ordered=False)
    seen = [next(results)]
    project.edit(helper=2)
    gate.touch()
    assert {*seen, *results} == {(1, "0"), (1, "1")}


@long
def test_tiles_follow_an_edit(env, project):
    env.launch(reload=True)
    for number in (1, 2):
        project.edit(helper=number)
        assert env.map_tiles(project.work, "fill", np.zeros(4), tile=2, overlap=0).tolist() == [number] * 4


@long
def test_a_file_that_is_edited_while_the_call_that_imported_it_runs(env, project):
    env.launch(reload=True)
    code = """def run():
        import late
        open(late.__file__, "w").write("VERSION = 1 + 1")
        return late.VERSION
    """
    (project.folder / "editor.py").write_text(code)
    assert [env.execute(project.folder / "editor.py", "run") for _ in range(2)] == [1, 2]


@long
def test_a_nested_call_never_goes_to_a_worker_with_the_old_code(project):
    program = """
        import os, time
        from wetlands_runtime import EnvironmentManager, routine
        @routine
        def inner(_=None):
            import helper
            time.sleep(0.2)
            return helper.VERSION
        @routine
        def outer():
            return inner(), inner()
        env = EnvironmentManager().main_environment
        env.launch(reload=True, max_workers=2)
        print(list(env.executor().map(inner, range(4))))
        open("helper.py", "w").write("VERSION = 22")
        with env.dispatching(nested=True):
            print([outer() for _ in range(3)])
    """
    assert run_program(program, project.folder).stdout == f"{[1] * 4}\n{[(22, 22)] * 3}\n"


@long
def test_exit_while_a_worker_is_being_replaced_fails_the_call_and_does_not_hang(env, project):
    for delay in (0, 0.05):
        env.launch(reload=True)
        env.execute(project.work, "version")
        project.edit(helper=2 + int(delay * 100))
        task = env.submit(project.work, "when", "never")
        time.sleep(delay)
        env.exit()
        with pytest.raises(ExecutionException, match="exited"):
            task.wait_for(20)


def test_in_process_is_refused(env):
    with pytest.raises(ValueError, match="in_process has none"):
        env.launch(reload=True, in_process=True)


UNLISTED = """
import importlib.util, os
spec = importlib.util.spec_from_file_location("helper", os.path.join(os.path.dirname(__file__), "helper.py"))
spec.loader.exec_module(helper := importlib.util.module_from_spec(spec))
def run(): return helper.VERSION
"""
OPTIONAL = "try: from helper import VERSION\nexcept ImportError: VERSION = 1\ndef run(): return VERSION"
OWN_CLASS = "import sys\nsys.modules[__name__].__class__ = type('Lazy', (type(sys),), {})\nVERSION = 1"
PLAIN = "import helper\ndef run(): return helper.VERSION"


@long
@pytest.mark.parametrize(
    ("main", "helper"),
    [(UNLISTED, "VERSION = 1"), (OPTIONAL, "import absent"), (PLAIN, OWN_CLASS)],
    ids=["unlisted", "failed", "own class"],
)
def test_a_file_counts_though_it_left_no_ordinary_module(env, host, main, helper):
    root = host.write("project", {"main.py": main, "helper.py": helper})
    env.launch(reload=True)
    assert env.execute(root / "main.py", "run") == 1
    host.write(root, {"helper.py": "VERSION = 2"})
    assert env.execute(root / "main.py", "run") == 2


@long
def test_a_file_counts_though_another_projects_module_made_room_for_it(env, host):
    env.launch(reload=True)
    for name in "abc":
        env.execute(host.write(name, {f"{name}.py": "def run(): return 1"}) / f"{name}.py", "run")
    root = host.write("last", {"main.py": "def run():\n import helper\n return helper.VERSION"})
    for version in (1, 2):
        host.write(root, {"helper.py": f"VERSION = {version}"})
        env.execute(host.folder / "a/a.py", "run")
        assert env.execute(root / "main.py", "run") == version


@long
@pytest.mark.parametrize("how", ["wheel", "pth"])
def test_a_plugin_follows_the_mending_of_its_init_and_of_what_that_left_out(env, host, how):
    files = {"spots/__init__.py": "from .limits import LIMIT", "spots/limits.py": "LIMIT = ("}
    root = host.install(
        "spots", {**files, "spots/get.py": "import spots\ndef run(): return spots.LIMIT"}, how
    )
    env.launch(reload=True)
    with pytest.raises(ExecutionException, match="SyntaxError"):
        env.execute("spots.get", "run")
    for number, name in enumerate(["limits", "__init__"]):
        host.write(root, {f"spots/{name}.py": f"LIMIT = {number}"})
        assert env.execute("spots.get", "run") == number


@long
def test_removing_a_file_is_an_edit_unless_it_was_temporary(env, host):
    once = "import os, scrap\nos.remove(scrap.__file__)\nrun = os.getpid"
    root = host.write(
        "project", {"main.py": PLAIN, "helper.py": "VERSION = 1", "once.py": once, "scrap.py": ""}
    )
    env.launch(reload=True)
    assert env.execute(root / "once.py", "run") == env.execute(root / "once.py", "run")
    assert env.execute(root / "main.py", "run") == 1
    (root / "helper.py").unlink()
    host.write(root, {"helper/__init__.py": "VERSION = 2"})
    assert env.execute(root / "main.py", "run") == 2


@long
@pytest.mark.parametrize("worker", ["env", "bare_env"])
def test_a_function_that_the_program_has_imported_follows_its_file(request, worker, host):
    def edit(gain, offset):
        text = f"GAIN = {gain}\nclass Size(int): pass\ndef run(size): return Size(GAIN * size + {offset})"
        return host.add("project", {"lab_steps.py": text})

    edit(2, 0)
    steps, env = importlib.import_module("lab_steps"), request.getfixturevalue(worker)
    env.launch(reload=True)
    run, size = env.function(steps.run), steps.Size(10)
    for gain, offset in [(2, 1), (2, 0), (3, 0), (4, 5)]:
        edit(gain, offset)
        results = [run(10), run(size), *run.map([10]), env.function(lambda: steps.run(10))()]
        assert [(type(each), each) for each in results] == [(steps.Size, 10 * gain + offset)] * 4
    edit(2, "(")
    with pytest.raises(ExecutionException, match="SyntaxError"):
        run(10)


def test_a_constant_that_the_program_sets_counts_until_the_file_is_edited(env, host):
    root = host.add("project", {"lab_steps.py": "GAIN = 1\ndef run(): return GAIN"})
    steps = importlib.import_module("lab_steps")
    env.launch(reload=True)
    steps.GAIN = 5
    assert env.function(steps.run)() == 5
    host.write(root, {"lab_steps.py": "GAIN = 7\ndef run(): return GAIN"})
    assert env.function(steps.run)() == 7


@long
@pytest.mark.skipif(os.name != "posix", reason="Windows lets few users make links")
@pytest.mark.parametrize("linked", ["", "work.py", "helper.py"])
def test_a_link_that_is_pointed_elsewhere_is_an_edit(env, tmp_path, linked):
    for name in ("old", "new", "used"):
        (tmp_path / name).mkdir()
    old, new, used = (Project(tmp_path / name) for name in ("old", "new", "used"))
    new.edit(helper=2)
    link = used.folder / linked if linked else tmp_path / "current"
    work = used.work if linked else link / "work.py"
    if linked == "work.py":
        new.edit(work=2)

    def point_at(project):
        link.unlink(missing_ok=True)
        link.symlink_to(project.folder / linked)

    point_at(old)
    env.launch(reload=True)
    model, results = env.resident(work, "Model"), env.map(work, "slowly", range(8), chunksize=1)
    assert env.execute(model, "get") == next(results) == (1, 1)
    point_at(new)
    assert env.execute(work, "version") == env.execute(model, "get") == (2 if linked == "work.py" else 1, 2)
    # A link to one file does not stand for that file's neighbours, so the map may get the new ones.
    assert set(results) <= ({(1, 1), (1, 2)} if linked == "work.py" else {(1, 1)})
    point_at(old)
    assert env.execute(work, "version") == (1, 1)
