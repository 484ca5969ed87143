import os
import sys

import pytest

pytestmark = pytest.mark.portable


def rewrite(path, old, new):
    """The file keeps its size, and its modification time where another of its times tells of the change."""
    status = path.stat()
    path.write_text(path.read_text().replace(old, new))
    if sys.platform != "win32":
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    (tmp_path / "helper.py").write_text("def number(n=1): return n")
    (tmp_path / "seg.py").write_text("def run():\n    import helper\n    return 10 + helper.number()")
    return tmp_path / "seg.py"


@pytest.mark.parametrize(
    ("name", "old", "new", "fresh"), [("seg.py", "10", "20", 21), ("helper.py", "1", "2", 12)]
)
def test_the_next_call_warns_once_and_its_advice_works(env, module, caplog, name, old, new, fresh):
    def on_both_workers():
        return [task.wait_for().result for task in env.map_tasks(module, "run", [(), ()], star=True)]

    env.launch(max_workers=2)
    with env.stream("builtins", "iter", [[1]]):
        env.execute(module, "run")
    assert on_both_workers() == [11, 11]
    rewrite(module.with_name(name), old, new)
    assert env.execute(module, "run") == 11
    (message,) = caplog.messages
    assert name in message
    assert "env.exit()" in message
    on_both_workers()
    env.exit()
    assert env.execute(module, "run") == fresh
    assert caplog.messages == [message]


def test_saving_the_same_text_or_deleting_the_file_is_no_edit(env, module, caplog):
    env.execute(module, "run")
    module.write_text(module.read_text())
    env.execute(module, "run")
    module.unlink()
    assert env.execute(module, "run") == 11
    assert caplog.messages == []


def test_a_residents_file_is_watched_too(env, module, caplog):
    module.write_text("class Model:\n    def run(self): return 10")
    model = env.resident(module, "Model")
    env.execute(model, "run")
    rewrite(module, "10", "20")
    assert env.execute(model, "run") == 10
    assert len(caplog.messages) == 1
