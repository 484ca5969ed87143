"""pdb in a worker, with a person in a Jupyter notebook."""

import subprocess
import sys

import pytest

from support.prompts import notebook

pytestmark = pytest.mark.needs("long")

CELL = """
@env.function
def scale(value):
    factor = 3  # only the cell has this comment
    breakpoint()
    return value * factor
"""


@pytest.fixture
def book(tmp_path):
    with notebook(tmp_path) as book:
        yield book


@pytest.mark.parametrize("worker", ["env", "bare_env"])
def test_pdb_lists_the_cell_of_a_function(request, tmp_path, worker):
    with notebook(tmp_path, request.getfixturevalue(worker).installation.python) as book:
        for magic in ("", "%%time"):
            book.run(magic + CELL)
            for listing in ("l", "ll"):
                shown = book.run("attempt(scale, 5)", [listing, "p value + 100", "factor = 4", "c"])
                assert "only the cell has this comment" in shown and "105" in shown and "result: 20" in shown


@pytest.fixture
def ipykernel_6(tmp_path, monkeypatch):
    install = ["pip", "install", "--python", sys.executable, "--target", tmp_path / "kernel", "--no-deps"]
    subprocess.run([sys.executable, "-m", "uv", *install, "ipykernel==6.29.5", "nest-asyncio"], check=True)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "kernel"))


@pytest.mark.needs("index")
def test_an_older_kernel_asks_and_is_interrupted_too(ipykernel_6, book):
    assert book.run("import ipykernel; print(ipykernel.__version__)") == "6.29.5\n"
    test_q_and_an_interrupt_end_the_call_and_the_next_prompt_works(book)


def test_q_and_an_interrupt_end_the_call_and_the_next_prompt_works(book):
    book.run(CELL)
    assert "error: DebuggerQuit" in book.run("attempt(scale, 5)", ["q"])
    stop = [book.manager.interrupt_kernel]
    book.run("import numpy")
    for call in ("scale(5)", "list(scale.map([5]))", "scale.map_tiles(numpy.ones((2, 2)), 2)"):
        assert "ended with Ctrl-C in the debugger" in book.run(f"attempt(lambda: {call})", stop)
    assert "KeyboardInterrupt" in book.run("task = scale.submit(5); time.sleep(60)", stop)
    assert "ended with Ctrl-C in the debugger" in book.run("attempt(task.wait_for)")
    assert "got Ada" in book.run("print('got', input())", ["Ada"])
    assert "result: 15" in book.run("attempt(scale, 5)", ["c"])


def test_a_task_that_stops_after_its_cell_has_ended_asks_in_the_cell_that_waits(book):
    book.run(CELL + "env.launch()")
    book.run("task = scale.submit(5)")
    assert "result: 15" in book.run("attempt(lambda: task.wait_for().result)", ["c"])
    assert "result: 18" in book.run("print('result:', await scale.submit(6))", ["c"])


def test_post_mortem_and_a_notebook_that_runs_unattended(book):
    book.run(CELL + "env.launch(post_mortem=True)")
    shown = book.run("attempt(scale, None)", ["c", "p factor * 11", "q"])
    assert "failed in worker 0" in shown and "33" in shown and "error: TypeError" in shown
    shown = book.run("attempt(scale, 5); attempt(scale, 6)", allow_stdin=False)
    assert shown.count("The breakpoint was passed over") == 1 and "result: 18" in shown
