"""The oldest and the newest Pythons as workers. `make test-newest` runs the suite with a 3.14 host."""

import numpy as np
import pytest

from wetlands_transfer import shared_empty

from support import STRATEGIES, TARGETS, assert_same, routes, run_program

pytestmark = [pytest.mark.needs("pythons", "index"), pytest.mark.system]
IMAGE = np.arange(600 * 600, dtype=np.uint16).reshape(600, 600)
FORMATS = ["tifffile", "imageio", "zarr"]
RECIPES = {
    "3.8": ["numpy==1.19.5", *FORMATS],
    "3.14": ["numpy", *FORMATS],
    "3.15": [],  # few libraries have wheels for it yet
}


@pytest.fixture
def worker(manager, request):
    version = request.param
    env = manager.create(f"python-{version}", {"python": version, "pip": RECIPES[version]}, isolated=True)
    assert env.execute("platform", "python_version").startswith(f"{version}.")
    return env


@pytest.mark.parametrize("worker", ["3.8", "3.14"], indirect=True)
def test_arrays_cross_by_every_way(backend, worker):
    for name in STRATEGIES:
        task = worker.submit(TARGETS, "invert", IMAGE, transfer=name).wait_for()
        assert set(routes(task).values()) == {name}
        assert_same(task.result, ~IMAGE)
    shared = shared_empty(9)
    worker.execute(TARGETS, "fill", (shared, 4))
    assert (shared == 4).all()
    assert_same(worker.execute(TARGETS, "identity", worker.prepare(IMAGE)), IMAGE)
    odd = [np.float32(1.5), np.dtype(">i2"), np.zeros(2, "u1,M8[s]"), np.ma.masked_equal([1, 2], 2)]
    assert repr(worker.execute(TARGETS, "identity", (odd,))) == repr(odd)


@pytest.mark.parametrize("worker", RECIPES, indirect=True)
def test_tasks_maps_streams_errors_and_cancels_work(worker, tmp_path):
    (tmp_path / "work.py").write_text("def count(n): yield from range(n)\nasync def later(x): return x\n")
    assert list(worker.stream(tmp_path / "work.py", "count", 3)) == [0, 1, 2]
    assert worker.execute(tmp_path / "work.py", "later", bytes(1 << 20)) == bytes(1 << 20)
    assert list(worker.map("operator", "neg", range(50))) == [*range(0, -50, -1)]
    assert "on purpose" in worker.submit(TARGETS, "fail").wait_for(check=False).error
    task = worker.submit(TARGETS, "stuck_in_native_code")
    task.cancel(force=True, grace=0)
    task.wait_for()
    assert worker.execute(TARGETS, "identity", 1) == 1


@pytest.mark.parametrize("worker", RECIPES, indirect=True)
def test_a_scripts_dataclass_arrives_with_its_annotations(worker, tmp_path):
    program = """
        import dataclasses, sys
        from wetlands_runtime import EnvironmentManager

        @dataclasses.dataclass
        class Settings:
            sigma: float
            name: str = "nuclei"

        def look(settings):
            return settings, {key: kind.__name__ for key, kind in type(settings).__annotations__.items()}

        with EnvironmentManager().load("other", sys.argv[1]).executor() as executor:
            got = executor.submit(look, Settings(1.5)).result()
        assert got == (Settings(1.5), {"sigma": "float", "name": "str"}), got
    """
    run_program(program, tmp_path, worker.path)


@pytest.mark.parametrize("worker", ["3.15"], indirect=True)
@pytest.mark.parametrize("mode", ["normal", "all"])
def test_lazy_imports_work_in_a_task_and_in_the_worker_itself(worker, tmp_path, mode):
    (tmp_path / "neighbour.py").write_text("def half(x): return x / 2\n")
    source = "lazy import fractions\nlazy from neighbour import half\n"
    (tmp_path / "work.py").write_text(source + "def run(x): return half(fractions.Fraction(x))\n")
    worker.exit()
    worker.launch(worker_env=lambda _: {"PYTHON_LAZY_IMPORTS": mode})
    assert worker.execute(tmp_path / "work.py", "half", 3) == 1.5
    assert worker.execute(tmp_path / "work.py", "run", 3) == 1.5
    assert worker.execute(TARGETS, "identity", bytes(1 << 20)) == bytes(1 << 20)
