"""Builds whose Python has changed, or that belong to somebody else."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from wetlands_runtime import EnvironmentManager, ProvisionError

from support import packages
from support.packages import versions

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these change links and modes")
RECIPE = {"pip": ["mud"]}
OTHER = "3.9"


def relink(env, target):
    env.installation.python.unlink()
    env.installation.python.symlink_to(target)


def edit_record(env, change):
    file = env.path.parent / "record.json"
    record = json.loads(file.read_text())
    change(record)
    file.write_text(json.dumps(record))


@pytest.mark.needs("pythons")
@pytest.mark.parametrize("has_stamp", [True, False])
@pytest.mark.parametrize("kind", ["link", "file"])
def test_another_minor_version_rebuilds(builder, tmp_path, capsys, has_stamp, kind):
    env = builder.create("seg", RECIPE)
    if not has_stamp:
        edit_record(env, lambda record: record.pop("base"))
    other = packages.python(OTHER)[1]
    relink(env, other if kind == "link" else shutil.copy2(other, tmp_path / "python"))
    assert versions(builder.create("seg", RECIPE), "mud") == ["2.0"]
    assert "it has lost its Python 3." in capsys.readouterr().err


def test_a_patch_release_is_asked_once_and_rebuilds_only_a_recipe_that_rules_it_out(builder, monkeypatch):
    env = builder.create("seg", RECIPE)
    today = env.export()["python"]
    earlier = today.rpartition(".")[0] + ".999"

    def pretend(record):
        record["base"][2] -= 1
        record["resolved"]["python"] = earlier

    edit_record(env, pretend)
    with EnvironmentManager(builder.root) as later:
        again = later.create("seg", RECIPE)
        assert (again.path, again.export()["python"]) == (env.path, today)
    with monkeypatch.context() as patch:
        patch.setattr(subprocess, "Popen", None)
        assert builder.create("seg", RECIPE) is env
        edit_record(env, lambda record: record.pop("base"))  # as in the records of earlier versions
        assert builder.create("seg", RECIPE) is env
    edit_record(env, lambda record: record.update(base=[], recipe=record["recipe"] | {"python": earlier}))
    assert builder.create("seg", RECIPE).path != env.path


@contextlib.contextmanager
def as_colleague():
    os.seteuid(65534)
    try:
        yield
    finally:
        os.seteuid(0)


def test_a_build_that_is_closed_to_us_is_neither_used_nor_replaced(as_root, offline):
    with tempfile.TemporaryDirectory() as top, EnvironmentManager(top) as manager:
        Path(top).chmod(0o755)
        env = manager.create("seg", RECIPE)
        private = Path(top, "private")
        private.mkdir()
        relink(env, shutil.copy(os.path.realpath(sys.executable), private / "python"))
        edit_record(env, lambda record: record.update(base=base_of(private / "python")))
        site = next(env.path.glob("lib/*/site-packages"))
        inside = [
            env.path.parent,
            env.path.parent / "record.json",
            env.path,
            site,
            *site.glob("mud-*/RECORD"),
        ]
        for closed in (*inside, private, private / "python"):
            mode = closed.stat().st_mode
            closed.chmod(0o700)
            advice = "chmod -R a[+]rX" if closed in inside else f"to open {closed}, or to build again"
            with as_colleague(), pytest.raises(ProvisionError, match=rf"owner \(root\) .*{advice}"):
                manager.create("seg", RECIPE)
            closed.chmod(mode)
        with as_colleague():
            assert manager.create("seg", RECIPE) is env


def base_of(python):
    return [str(python), python.stat().st_size, int(python.stat().st_mtime), False]


def test_where_the_root_is_closed_the_advice_names_the_root(as_root, offline):
    with tempfile.TemporaryDirectory() as root, EnvironmentManager(root) as manager:  # for its owner alone
        manager.create("seg", {}, isolated=True)
        os.seteuid(65534)
        try:
            with pytest.raises(ProvisionError, match=f"`chmod a\\+rX` on {manager.root}\\. "):
                manager.load("seg")
        finally:
            os.seteuid(0)
