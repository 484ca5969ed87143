"""A worker's file behaves as in a program of its own."""

import os
import textwrap

import pytest

from wetlands_runtime import ExecutionException


@pytest.fixture
def write(tmp_path):
    def write(name, text=""):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text))
        return str(path)

    return write


@pytest.mark.parametrize(
    ("files", "first_lines"),
    [
        (["models.py", "models.py"], ""),
        (["models/net.py", "models/net.py"], ""),
        (["models/__init__.py", "models/net.py"], ""),
        (["src/models.py", "src/models.py"], "sys.path.insert(0, os.path.dirname(__file__) + '/src')"),
        (["src/models/net.py", "src/models.py"], "sys.path.append(os.path.dirname(__file__) + '/src')"),
    ],
)
def test_two_projects_never_get_each_others_code(env, write, files, first_lines):
    entries = {}
    for project, file in zip("ab", files):
        write(f"{project}/{file}", f"NAME = {project!r}")
        module = "models.net" if file.endswith("net.py") else "models"
        entries[project] = write(
            f"{project}/main.py",
            f"""
            import os, sys
            {first_lines}
            import {module} as early
            def names():
                import {module} as late
                return early.NAME, late.NAME, early is late
            """,
        )
    for project in "abab":
        assert env.execute(entries[project], "names") == (project, project, True)


@pytest.mark.parametrize("name", ["test.py", "random.py", "v1.2 final.py"])
@pytest.mark.needs("long")
def test_a_file_of_any_name_can_start_a_spawned_pool(env, write, name):
    source = """
        import multiprocessing
        def load(index): return index * 10
        def predict():
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                return pool.map_async(load, range(3)).get(60)
    """
    assert env.execute(write(name, source), "predict") == [0, 10, 20]


@pytest.mark.parametrize("which", ["env", "bare_env"])
def test_async_calls_and_streams_share_one_event_loop(request, which, write):
    env = request.getfixturevalue(which)
    source = """
        import asyncio
        LOCK = asyncio.Lock()
        async def hold():
            async with LOCK:
                await asyncio.sleep(0)
        async def contend():
            await asyncio.gather(hold(), hold())
            return id(asyncio.get_running_loop())
        async def items():
            yield await contend()
        def own_loop():
            return asyncio.run(asyncio.sleep(0, 1))
    """
    path = write("reader.py", source)
    loop = env.execute(path, "contend")
    assert env.execute(path, "own_loop") == 1
    assert [env.execute(path, "contend"), *env.stream(path, "items")] == [loop, loop]


def test_a_relative_path_means_the_same_in_every_call(env, write):
    source = """
        import os
        os.chdir(os.path.dirname(__file__))
        def where():
            here = os.getcwd()
            os.chdir("..")
            return here
    """
    path = write("tool.py", source)
    assert [env.execute(path, "where") for _ in range(2)] == [os.getcwd()] * 2


@pytest.mark.parametrize(
    "source", ["from statistics import area", "import statistics\ndef f(): return statistics.area()"]
)
def test_a_neighbour_that_loses_to_a_standard_module_gets_a_hint(env, write, source):
    neighbour = write("statistics.py", "def area(): pass")
    with pytest.raises(ExecutionException) as raised:
        env.execute(write("tool.py", source), "f")
    assert f"wins over {neighbour}. Rename yours" in raised.value.exception


def test_so_does_one_whose_namesake_has_the_same_function(env, write, caplog):
    neighbour = write("statistics.py", "def mean(values): pass")
    assert env.execute(write("tool.py", "from statistics import mean"), "mean", ([1, 3],)) == 2
    assert f"wins over {neighbour}" in caplog.text


def test_a_task_parameter_keeps_a_default_of_its_own(env, write):
    source = """
        from wetlands_runtime import RemoteTaskHandle
        def own(task="segment"): return task
        def keyword(*, task=0): return task
        def none(task=None): return type(task).__name__
        def annotated(task: RemoteTaskHandle = ...): return type(task).__name__
        def quoted(task: "RemoteTaskHandle | bool" = False): return type(task).__name__
    """
    path = write("steps.py", source)
    got = [env.execute(path, name) for name in ("own", "keyword", "none", "annotated", "quoted")]
    assert got == ["segment", 0, *["RemoteTaskHandle"] * 3]


def test_an_edit_that_keeps_the_files_size_and_time_is_run(env, write, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    for number in (1, 2):
        path = write("steps.py", f"def f(): return {number}")
        os.utime(path, (10**9, 10**9))
        assert env.execute(path, "f") == number
        env.exit()
