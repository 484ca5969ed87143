"""What a Pixi manifest means once it is built."""

import json

import pytest

from wetlands_runtime import EnvironmentManager, ProvisionError
from wetlands_runtime.provision.recipes.entries import this_subdir

from support import packages
from support.packages import versions, write

pytestmark = [pytest.mark.any_host, pytest.mark.usefixtures("channels")]
WORKSPACE = f'channels = ["conda-forge"]\nplatforms = ["{this_subdir()}"]\n'


def test_activation_expands_as_bash_does_and_has_pixis_own_variables(builder, tmp_path, monkeypatch):
    monkeypatch.setenv("PIXI_PROJECT_NAME", "the-hosts-own")
    write(tmp_path / "setup.sh", 'export SEEN="$PIXI_PROJECT_NAME"; unexported=here')
    text = r"""
        [environments]
        gpu = []
        [activation]
        scripts = ["setup.sh"]
        [activation.env]
        ABOUT = "$PIXI_PROJECT_VERSION $PIXI_ENVIRONMENT_PLATFORMS $CONDA_DEFAULT_ENV $PIXI_IN_SHELL"
        FILE = "${PIXI_PROJECT_MANIFEST##*/}${UNSET:+:}"
        RUN = '$(echo $unexported) "quoted" \$5 ${UNSET:-$SEEN}'
        LITERAL = '~ `date` \n "x"'
    """
    file = write(tmp_path / "pixi.toml", f'[workspace]\nname = "cells"\nversion = "1.2"\n{WORKSPACE}{text}')
    env = builder.create("seg", file, environment="gpu")
    found = env.installation.environ()
    assert [found[name] for name in ("ABOUT", "FILE", "RUN", "LITERAL")] == [
        f"1.2 {this_subdir()} cells:gpu 1",
        "pixi.toml",
        'here "quoted" $5 cells',
        r'~ `date` \n "x"',
    ]

    # Neither a new version number nor a record from before these variables is a reason to rebuild.
    file.write_text(file.read_text().replace("1.2", "1.3"))
    record = json.loads((stored := env.path.parent / "record.json").read_text())
    del record["requested"]["pixi"], record["recipe"]["pixi"]
    stored.write_text(json.dumps(record))
    with EnvironmentManager(builder.root) as later:
        again = later.create("seg", file, environment="gpu")
        assert (again.path, again.installation.environ()["ABOUT"][:3]) == (env.path, "1.3")


def test_a_variable_that_activation_demands_is_named(builder):
    env = builder.create("seg", {"activation": {"env": {"DATA": "${LAB_DISK:?mount it first}"}}})
    with pytest.raises(ProvisionError, match="LAB_DISK: mount it first"):
        env.launch()


def test_a_pypi_package_that_cannot_suit_condas_is_refused(builder, tmp_path):
    packages.wheel(tmp_path / "wheels", "crane", "1.0", ["mud>=2"])
    text = '[dependencies]\nmud = "*"\n[pypi-dependencies]\ncrane = "*"\n'
    text += '[pypi-options]\nfind-links = [{path = "wheels"}]\n'
    file = write(tmp_path / "pixi.toml", f"[workspace]\n{WORKSPACE}{text}")
    with pytest.raises(ProvisionError, match=r"must suit what conda has installed: mud==1\.5"):
        builder.create("seg", file)
    file.write_text(file.read_text() + 'dependency-overrides = {mud = ">=1"}')
    assert versions(builder.create("seg", file), "mud", "crane") == ["1.5", "1.0"]


def test_dynamic_dependencies_come_with_the_project_and_an_edit_to_their_list_rebuilds(builder, tmp_path):
    project = packages.project(tmp_path / "lily", "lily")
    with (project / "backend.py").open("a") as backend:
        backend.write("project['dependencies'] = open('requirements.txt').read().split()\n")
    text = (project / "pyproject.toml").read_text().replace("dependencies = []", 'dynamic = ["dependencies"]')
    text += '[tool.setuptools.dynamic]\ndependencies = {file = ["requirements.txt"]}\n'
    text += f"[tool.pixi.workspace]\n{WORKSPACE}[tool.pixi.dependencies]\nmud = '1.0.*'\n"
    text += "[tool.pixi.pypi-dependencies]\nlily = {path = '.', editable = true}\n"
    file = write(project / "pyproject.toml", text)
    for needs, frog in (("reed", None), ("reed frog", "1.0")):
        write(project / "requirements.txt", needs)
        assert versions(builder.create("seg", file), "lily", "mud", "frog") == ["first", "1.0", frog]


def test_what_a_conda_package_would_ask_of_pip_is_left_to_conda(builder, tmp_path):
    files = packages.module_files("viewer", "1.0", ["frog", "mud>=2"])
    files = {f"lib/python3.12/site-packages/{path}": text for path, text in files.items()}
    packages.conda_module(tmp_path / "lab", "viewer", "1.0", "3.12", ["mud"], files)
    packages.index(tmp_path / "lab")
    packages.wheel(tmp_path / "wheels", "plugin", "1.0", ["viewer"])
    text = WORKSPACE.replace('["conda-forge"', '["./lab", "conda-forge"')
    text += '[dependencies]\nviewer = "*"\n[pypi-dependencies]\nplugin = "*"\n'
    text += '[pypi-options]\nfind-links = [{path = "wheels"}]\n'
    env = builder.create("seg", write(tmp_path / "pixi.toml", f"[workspace]\n{text}"))
    for each in (env, builder.create("copy", env.export())):
        assert versions(each, "plugin", "mud", "frog") == ["1.0", "1.5", None]
