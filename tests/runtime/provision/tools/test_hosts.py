"""Builds and workers under hosts that are embedded in an application, or that live in conda."""

import os
import sys

import pytest

from wetlands_runtime.provision.tools import activation

from support.packages import versions, write

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the application is a shell script")


@pytest.fixture
def application(tmp_path, monkeypatch):
    """Fails the test if the application is started."""
    program = write(tmp_path / "Viewer/bin/viewer", f"#!/bin/sh\ntouch '{tmp_path}/opened'\n")
    program.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(program))
    yield program
    assert not (tmp_path / "opened").exists()


def test_an_embedded_host_never_stands_in_and_its_own_workers_use_the_python_beside_it(builder, application):
    env = builder.create("seg", {})
    assert not env.installation.is_host
    for each in (env, builder.main_environment):
        assert each.execute("sysconfig", "get_python_version") == "{}.{}".format(*sys.version_info)


@pytest.mark.parametrize("is_empty", [False, True])
def test_an_embedded_host_builds_conda_packages(builder, channels, application, monkeypatch, is_empty):
    if is_empty:
        monkeypatch.setattr(sys, "executable", "")
    assert versions(builder.create("seg", {"conda": ["mud"], "pip": ["frog"]}), "mud", "frog") == [
        "1.5",
        "1.0",
    ]


def test_an_applications_libraries_stay_with_it(application, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "Viewer/lib/Python"))
    monkeypatch.setenv("LD_LIBRARY_PATH", f"{sys.prefix}/lib:/drivers:{tmp_path}/Viewer/lib/Qt")
    assert activation.deactivated()["LD_LIBRARY_PATH"] == "/drivers"


def test_the_libraries_of_the_hosts_conda_environments_do_not_reach_a_worker(builder, tmp_path, monkeypatch):
    env = builder.create("seg", {}, isolated=True)
    base = tmp_path / "conda"
    (base / "envs/napari/lib").mkdir(parents=True)
    (tmp_path / "link").symlink_to(base / "envs/napari")
    monkeypatch.setenv("CONDA_PREFIX", f"{base}/envs/napari")
    monkeypatch.setenv("CONDA_PREFIX_1", str(base))
    kept = ["/drivers", f"{base}/envs/cuda/lib", f"{base}-other/lib"]
    monkeypatch.setenv("LD_LIBRARY_PATH", ":".join([f"{tmp_path}/link/lib/", *kept, f"{base}/lib"]))
    assert env.execute("os", "getenv", ("LD_LIBRARY_PATH",)) == ":".join(kept)
    assert builder.main_environment.installation.environ()["LD_LIBRARY_PATH"] == os.environ["LD_LIBRARY_PATH"]
