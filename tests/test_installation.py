"""The product as a stranger gets it: built, installed in a new venv, and run outside the checkout."""

import json
import os
import platform
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import uv
from packaging.specifiers import SpecifierSet

from wetlands_runtime.provision.tools import interpreters

from support import ROOT

UV = uv.find_uv_bin()
MANYLINUX = f"manylinux_2_17_{platform.machine()}"
NO_COMPILER = {"CC": "no-such-compiler"}
pytestmark = [pytest.mark.needs("index", "pythons"), pytest.mark.any_host]


def run(*command, cwd, **variables):
    variables = {**os.environ, **variables}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def new_venv(folder, version):
    python = interpreters.find(SpecifierSet(f"=={version}.*"))
    assert python, f"the tests need Python {version}"
    run(UV, "venv", "--python", python, "venv", cwd=folder)
    return folder / "venv" / "bin" / "python"


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The files that `make dist` writes, by kind."""
    folder = tmp_path_factory.mktemp("dist")
    run("make", "dist", f"DIST={folder}", f"UV={UV}", cwd=ROOT, **NO_COMPILER)
    endings = {"sdist": ".tar.gz", "pure": "-py3-none-any.whl", "manylinux": f"-{MANYLINUX}.whl"}
    assert len(list(folder.glob("wetlands*"))) == 3
    return {kind: next(folder.glob(f"*{ending}")) for kind, ending in endings.items()}


@pytest.fixture
def wheel(dist):
    return dist["manylinux"]


@pytest.mark.parametrize("kind", ["pure", "manylinux"])
def test_a_wheel_holds_two_typed_packages_and_the_licence(dist, kind):
    with zipfile.ZipFile(dist[kind]) as archive:
        names = archive.namelist()
    tops = {name.partition("/")[0] for name in names if ".dist-info" not in name}
    assert tops == {"wetlands_transfer", "wetlands_runtime"}
    assert all(f"{top}/py.typed" in names for top in tops)
    assert any(name.endswith("/LICENSE") for name in names)
    assert sum(name.endswith(".so") for name in names) == (kind == "manylinux")


def test_auditwheel_accepts_the_wheel_for_an_old_glibc(wheel, tmp_path):
    report = json.loads(run(UV, "tool", "run", "auditwheel", "show", "--json", wheel, cwd=tmp_path))
    assert report["overall_tag"] == MANYLINUX


def test_the_wheels_native_part_passes_the_allocators_tests(wheel, tmp_path):
    """Another compiler built it than the one that built the checkout's."""
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    program = "import wetlands_transfer; print(wetlands_transfer.__file__)"
    assert run(sys.executable, "-c", program, cwd=ROOT, PYTHONPATH=str(tmp_path)).startswith(str(tmp_path))
    program = "from wetlands_transfer.memory import native; print(native.load().instructions().decode())"
    instructions = run(sys.executable, "-c", program, cwd=ROOT, PYTHONPATH=str(tmp_path))
    assert ("AVX2" in instructions) == (" avx2" in Path("/proc/cpuinfo").read_text())
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--tier=quick", "--one-case"]
    assert " passed" in run(*command, "tests/transfer/memory", cwd=ROOT, PYTHONPATH=str(tmp_path))


@pytest.mark.parametrize(
    ("source", "version"), [("manylinux", "3.10"), ("pure", "3.13"), ("sdist", "3.10"), ("git", "3.13")]
)
def test_an_installed_copy_runs_the_demo(dist, tmp_path, source, version):
    python = new_venv(tmp_path, version)
    # pip itself installs the product. uv is only quicker with its dependencies.
    run(UV, "pip", "install", "--python", python, dist["pure"], cwd=tmp_path)
    run(UV, "pip", "uninstall", "--python", python, "wetlands-transfer", cwd=tmp_path)
    install = [sys.executable, "-m", "pip", "--python", python, "install", "--no-cache-dir"]
    if source == "git":
        run(*install, f"git+{ROOT.as_uri()}", cwd=tmp_path)
    else:
        run(*install, dist[source], cwd=tmp_path, **NO_COMPILER)
    command = python.with_name("wetlands-transfer")
    printed = run(command, "demo", "--size", "4MiB", cwd=tmp_path)
    assert f"Python {version}" in printed
    assert printed.count("exact") == 5
    assert (tmp_path / "wetlands-demo.png").exists()
    assert ("handed over" in run(command, "doctor", cwd=tmp_path)) == (source in ("manylinux", "git"))


def test_it_works_beside_the_wetlands_package(wheel, tmp_path):
    python = new_venv(tmp_path, "3.13")
    run(UV, "pip", "install", "--python", python, wheel, "wetlands", cwd=tmp_path)
    program = (
        "import numpy, wetlands, wetlands_runtime\n"
        "assert wetlands.EnvironmentManager is not wetlands_runtime.EnvironmentManager\n"
        "env = wetlands_runtime.EnvironmentManager().main_environment\n"
        "print(env.execute('numpy', 'sum', numpy.ones(1 << 20)))"
    )
    assert run(python, "-c", program, cwd=tmp_path) == "1048576.0\n"


@pytest.mark.timeout(900)
def test_the_oldest_allowed_dependencies_pass_the_cores_tests(tmp_path):
    python = new_venv(tmp_path, "3.10")
    install = [UV, "pip", "install", "--python", python]
    run(*install, "--resolution", "lowest-direct", "--editable", ROOT, cwd=tmp_path)
    tools = ["pytest", "pytest-timeout", "hypothesis", "jupyter-client", "pandas", "scipy", "xarray"]
    run(*install, *tools, "numpy==1.24.0", cwd=tmp_path)
    frozen = run(UV, "pip", "freeze", "--python", python, cwd=tmp_path)
    assert {"numpy==1.24.0", "cloudpickle==3.0.0", "zarr==2.16.0"} <= set(frozen.split())
    pytest_there = [python, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    assert " passed" in run(*pytest_there, "--tier=quick", "tests/transfer", cwd=ROOT)
    assert " passed" in run(*pytest_there, "--tier=rest", "tests/transfer/strategies", cwd=ROOT)
