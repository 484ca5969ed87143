"""The product as a stranger gets it: built, installed in a new venv, and run outside the checkout."""

import subprocess
import sys
import zipfile

import pytest
import uv
from packaging.specifiers import SpecifierSet

from wetlands_runtime.provision.tools import interpreters

from support import ROOT

UV = uv.find_uv_bin()
pytestmark = [pytest.mark.needs("index", "pythons"), pytest.mark.any_host]


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def new_venv(folder, version):
    python = interpreters.find(SpecifierSet(f"=={version}.*"))
    assert python, f"the tests need Python {version}"
    run(UV, "venv", "--python", python, "venv", cwd=folder)
    return folder / "venv" / "bin" / "python"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(UV, "build", "--wheel", "--python", sys.executable, "--out-dir", folder, ROOT, cwd=folder)
    (wheel,) = folder.glob("*.whl")
    return wheel


def test_the_wheel_holds_two_typed_packages_and_the_licence(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    tops = {name.partition("/")[0] for name in names if ".dist-info" not in name}
    assert tops == {"wetlands_transfer", "wetlands_runtime"}
    assert all(f"{top}/py.typed" in names for top in tops)
    assert any(name.endswith("/LICENSE") for name in names)


@pytest.mark.parametrize("version", ["3.10", "3.13"])
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(wheel, tmp_path, source, version):
    python = new_venv(tmp_path, version)
    run(UV, "pip", "install", "--python", python, wheel, cwd=tmp_path)
    if source == "git":  # pip itself installs the product; uv has only been quicker with its dependencies
        run(UV, "pip", "uninstall", "--python", python, "wetlands-transfer", cwd=tmp_path)
        run(sys.executable, "-m", "pip", "--python", python, "install", f"git+{ROOT.as_uri()}", cwd=tmp_path)
    printed = run(python.with_name("wetlands-transfer"), "demo", "--size", "4MiB", cwd=tmp_path)
    assert f"Python {version}" in printed
    assert printed.count("exact") == 5
    assert (tmp_path / "wetlands-demo.png").exists()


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
