"""The amounts in a build's updates."""

import random
import sys
import threading

import pytest

from wetlands_runtime import ProvisionError, TaskEventType
from wetlands_runtime.provision.tools import process, uv

from support import packages

WEIGHTS = {"weights.txt": random.Random(0).randbytes(2_000_000).hex()}


class Follower:
    """A listener that keeps a build's updates, and a server's hook that waits for one in mid-download."""

    def __init__(self, waits=True):
        self.updates, self.ended, self._partway = [], threading.Event(), threading.Event()
        self.is_armed = waits

    def follow(self, manager, recipe):
        task = manager.submit_create("seg", recipe, start=False)
        task.listen(self._hear)
        task.start().wait_for()
        assert self.ended.wait(30)
        return [(done, total) for message, done, total in self.updates if message == "downloading"]

    def halfway(self, path):
        if self.is_armed and "model-" in path:
            self._partway.wait(20)

    def _hear(self, event):
        task = event.task
        if event.type is TaskEventType.UPDATE:
            self.updates.append((task.message, task.current, task.maximum))
            if task.message == "downloading" and 0 < task.current < task.maximum:
                self._partway.set()
        elif event.type is not TaskEventType.STARTED:
            self.ended.set()


@pytest.mark.system
@pytest.mark.parametrize("has_terminal", [False] if sys.platform == "win32" else [True, False])
def test_uvs_downloads_are_told_in_bytes(builder, general, tmp_path, monkeypatch, capsys, has_terminal):
    monkeypatch.delenv("UV_OFFLINE")
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.setenv("TERM", "dumb")
    if not has_terminal:
        monkeypatch.setattr(uv, "run", lambda *args, reader, as_terminal: process.run(*args, reader=reader))
    wheel = packages.wheel(tmp_path / "files", "model", "1.0", files=WEIGHTS)
    follower = Follower(waits=has_terminal)
    with packages.serving(wheel.parent, halfway=follower.halfway) as host:
        lock = f"""
            lock-version = "1.0"
            created-by = "test"
            [[packages]]
            name = "model"
            version = "1.0"
            wheels = [{{url = "http://{host}/{wheel.name}", size = {wheel.stat().st_size}, hashes = {{}}}}]
        """
        amounts = follower.follow(builder, packages.write(tmp_path / "pylock.toml", lock))
    assert amounts == sorted(amounts)
    assert amounts[-1][0] == amounts[-1][1] == pytest.approx(wheel.stat().st_size, rel=0.02)
    assert any(0 < done < total for done, total in amounts) == has_terminal
    message, steps, maximum = follower.updates[-1]
    assert (message.split()[0], steps, maximum) == ("ready", 3, None)
    shown = capsys.readouterr().err
    assert shown.count("Downloading model") == shown.count("+ model==1.0") == 1
    assert "\x1b" not in shown
    assert "Preparing" not in shown


def test_rattlers_downloads_are_told_in_bytes_and_then_its_packages(builder, channels, tmp_path, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("RATTLER_CACHE_DIR", str(tmp_path / "cache"))
    packages.conda_package(tmp_path / "lab", "model", "1.0", WEIGHTS)
    packages.index(tmp_path / "lab")
    size = next(tmp_path.glob("lab/noarch/model-*")).stat().st_size
    follower = Follower()
    with packages.serving(tmp_path, halfway=follower.halfway) as host:
        recipe = {"channels": [f"http://{host}/lab", "conda-forge"], "conda": ["model"]}
        amounts = follower.follow(builder, recipe)
    assert 0 < amounts[0][0] < amounts[0][1] == size
    assert amounts[-1] == (size, size)
    assert follower.updates[-2] == ("copying packages", 2, 2)


def test_a_failure_reads_the_same_in_the_background(builder):
    recipe = {"pip": ["heron", "mud>=2"]}
    with pytest.raises(ProvisionError) as direct:
        builder.create("seg", recipe)
    with pytest.raises(ProvisionError) as background:
        builder.submit_create("seg", recipe).wait_for()
    direct, background = (
        str(each.value).partition("No solution")[2].split() for each in (direct, background)
    )
    assert direct == background != []
