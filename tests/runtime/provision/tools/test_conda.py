import asyncio
import json
import re
import ssl
import subprocess
import sys

import pytest
import trustme

from wetlands_runtime import EnvironmentManager
from wetlands_runtime.provision.errors import ProvisionError
from wetlands_runtime.provision.prefix import Prefix
from wetlands_runtime.provision.recipes.recipe import parse
from wetlands_runtime.provision.tools import conda

from support import packages
from support.offline import builds
from support.packages import ask, versions, write

pytestmark = pytest.mark.usefixtures("channels")


def test_conda_packages_come_from_conda_forge_with_pip_on_top_and_no_conda_installed(builder, monkeypatch):
    monkeypatch.setenv("PATH", "/usr/bin:/bin")
    env = builder.create("seg", {"python": "3.9", "conda": ["sedge"], "pip": ["reed"]})
    assert ask(env, "import sys; print(sys.version_info[:2], sys.prefix)") == f"(3, 9) {env.path}"
    # pip's `reed` is content with conda's `mud`, although the index has a newer one.
    assert versions(env, "sedge", "mud", "reed") == ["1.0", "1.0", "1.0"]
    assert {record["name"] for record in conda.records(env.path)} == {"python", "sedge", "mud"}


def test_a_package_can_name_its_channel_and_listed_channels_keep_their_order(builder, channels):
    forge, bio = channels
    named = builder.create("named", {"conda": ["bio::mud", f"{bio.as_uri()}::newt"]})
    assert versions(named, "mud", "newt") == ["0.5", "1.0"]
    assert versions(builder.create("listed", {"conda": ["mud"], "channels": [bio, forge]}), "mud") == ["0.5"]


def test_a_conda_package_can_come_without_its_dependencies(builder):
    env = builder.create("seg", {"python": "3.12", "conda": [{"name": "sedge", "dependencies": False}]})
    assert versions(env, "sedge", "mud") == ["1.0", None]
    assert versions(builder.create("copy", env.export()), "sedge", "mud") == ["1.0", None]


def test_a_conflict_is_explained_in_the_solvers_words_and_the_old_build_stays(builder):
    old = builder.create("seg", {"conda": ["mud"]})
    with pytest.raises(ProvisionError, match=r"(?s)Cannot solve.*sedge.*mud <1\.5"):
        builder.create("seg", {"conda": ["sedge", "mud=1.5"]})
    assert builds(builder, "seg") == [old.path]
    assert versions(old, "mud") == ["1.5"]


def test_an_environment_yml_builds_inside_a_running_event_loop_and_its_workers_run_activated(
    builder, tmp_path, capsys
):
    (tmp_path / "environment.yml").write_text(
        "dependencies:\n  - python=3.9\n  - tool\n  - pip:\n    - frog\nvariables:\n  LAB: wet\n", "utf-8-sig"
    )

    async def as_in_a_notebook():
        return builder.create("seg", tmp_path / "environment.yml")

    env = asyncio.run(as_in_a_notebook())
    assert "+ tool" in capsys.readouterr().err
    assert env.execute("platform", "python_version").startswith("3.9.")
    assert env.execute("importlib.metadata", "version", ("frog",)) == "1.0"
    assert env.execute("subprocess", "getoutput", ("tool",)) == "tool ran"
    seen = [env.execute("os", "getenv", (name,)) for name in ("TOOL_HOME", "TOOL_MODE", "LAB")]
    assert seen == [f"{env.path}/share/tool", "fast", "wet"]


def test_an_export_pins_conda_and_pip_packages_and_rebuilds_elsewhere(builder, tmp_path):
    env = builder.create("seg", {"python": "3.9", "conda": ["sedge", "bio::newt"], "pip": ["reed"]})
    exported = env.export(tmp_path / "seg.json")
    assert exported["pip"] == ["reed==1.0"]
    assert any(pin.endswith("conda-forge::mud ==1.0 py39") for pin in exported["conda"])
    with EnvironmentManager(tmp_path / "elsewhere") as other:
        copy = other.create("copy", tmp_path / "seg.json")
        assert versions(copy, "sedge", "mud", "newt", "reed") == ["1.0"] * 4
        assert sorted(copy.export()["conda"]) == sorted(exported["conda"])


def test_install_adds_conda_packages_to_a_built_and_to_a_loaded_prefix(builder):
    env = builder.create("seg", {"python": "3.9", "pip": ["frog"]})
    env.install({"conda": ["sedge"]})
    assert versions(env, "frog", "sedge", "mud") == ["1.0"] * 3
    loaded = builder.load("old", env.path)
    loaded.install({"conda": ["bio::newt"], "pip": ["reed"]})
    assert loaded.path == env.path
    assert versions(loaded, "frog", "sedge", "mud", "newt", "reed") == ["1.0"] * 5


def test_a_conda_prefix_satisfies_only_its_own_versions_and_channels(builder):
    prefix = Prefix.at(builder.create("seg", {"conda": ["mud"]}).path)
    asked = ["mud>=1.2", "conda-forge::mud", "mud<1.2", "bio::mud", "sedge"]
    assert [conda.satisfies(prefix, parse({"conda": [text]})) for text in asked] == [True] * 2 + [False] * 3


def test_without_rattler_the_error_names_the_extra(offline, tmp_path):
    code = (
        "import sys; sys.modules['rattler'] = None; from wetlands_runtime import EnvironmentManager;"
        f"EnvironmentManager(sys.argv[1]).create('seg', {json.dumps({'conda': ['mud']})})"
    )
    result = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert "pip install 'wetlands-transfer[conda]'" in result.stderr


def test_a_failing_post_link_script_fails_the_build(builder):
    with pytest.raises(ProvisionError, match=r"(?s)no cracked.*exit status 5"):
        builder.create("seg", {"conda": ["cracked"]})
    assert builds(builder, "seg") == []


def test_a_host_in_a_conda_prefix_stands_in_and_is_activated_once(builder):
    host = builder.create("host", {"python": "3.12", "conda": ["mud", "tool"]})
    (host.path / "etc/conda/activate.d/count.sh").write_text('export COUNT="$COUNT+"')
    code = (
        "import sys; sys.path += sys.argv[2:]; from wetlands_runtime import EnvironmentManager\n"
        "with EnvironmentManager(sys.argv[1]) as manager:\n"
        "    env = manager.create('seg', {'conda': ['mud>=1.5']})\n"
        "    print(env.installation.is_host, env.execute('os', 'getenv', ('COUNT',)))"
    )
    command = [host.installation.python, "-c", code, builder.root, *sys.path]
    assert subprocess.check_output(command, env=host.installation.environ(), text=True) == "True +\n"


def test_a_channel_is_read_over_http_and_the_build_is_reused_once_it_is_gone(
    builder, channels, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("RATTLER_CACHE_DIR", str(tmp_path / "empty-cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    serve = [sys.executable, "-u", "-m", "http.server", "0", "--bind", "127.0.0.1"]
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(serve, cwd=channels[0].parent, **quiet) as server:
        try:
            port = re.search(r"port (\d+)", server.stdout.readline())[1]
            recipe = {"conda": ["sedge"], "channels": [f"http://127.0.0.1:{port}/conda-forge"]}
            env = builder.create("seg", recipe)
        finally:
            server.kill()
    assert "Downloading sedge" in capsys.readouterr().err
    assert versions(env, "sedge") == ["1.0"]
    assert builder.create("seg", recipe) is env
    with pytest.raises(ProvisionError, match=rf"127\.0\.0\.1:{port}/conda-forge"):
        builder.create("other", recipe)


def test_nodefaults_alone_never_means_conda_forge(builder):
    with pytest.raises(ProvisionError, match="only 'nodefaults'"):
        builder.create("seg", {"channels": ["nodefaults"], "conda": ["mud"]})


def test_channels_take_variables_and_subdirs_and_their_priority_can_bend(builder, tmp_path, monkeypatch):
    packages.conda_module(tmp_path / "lab", "iris", "1.0", "3.12", ["mud >=1"])
    packages.index(tmp_path / "lab")
    monkeypatch.setenv("LAB", "bio")
    recipe = {
        "channels": ["$LAB", "conda-forge/noarch", tmp_path / "lab"],
        "conda": ["${LAB}/noarch::newt", "iris"],
    }
    with pytest.raises(ProvisionError, match="Try channel_priority: flexible"):
        builder.create("seg", recipe)
    env = builder.create("seg", recipe | {"channel_priority": "flexible"})
    assert versions(env, "newt", "mud") == ["1.0", "1.5"]


def test_a_build_warns_when_pip_replaces_a_conda_package_and_is_still_reused(builder, caplog):
    recipe = {"conda": ["mud"], "pip": ["mud==2.0"]}
    env = builder.create("seg", recipe)
    [warning] = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert "pip has replaced conda's mud 1.5 with 2.0" in warning
    assert builder.create("seg", recipe) is env


def test_a_pixi_environment_obeys_its_solve_group_system_requirements_and_activation(
    builder, channels, tmp_path
):
    packages.conda_package(tmp_path / "lab", "kernels", "1.0", {"share/kernels": ""}, ["__cuda >=12"])
    packages.index(tmp_path / "lab")
    write(tmp_path / "setup.sh", 'export FROM_SCRIPT="$PIXI_PROJECT_ROOT"')
    text = """
        workspace = {channels = ["conda-forge", "./lab"]}
        dependencies = {mud = "*", kernels = "*"}
        system-requirements = {cuda = "12.4"}
        activation = {scripts = ["setup.sh"], env = {DATA = "$FROM_SCRIPT/data"}}
        feature.marsh.dependencies = {sedge = "*"}
        environments = {default = {solve-group = "all"}, marsh = {features = ["marsh"], solve-group = "all"}}
    """
    env = builder.create("seg", write(tmp_path / "pixi.toml", text))
    assert versions(env, "mud", "sedge") == ["1.0", None]
    assert (env.path / "share/kernels").exists()
    assert env.execute("os", "getenv", ("DATA",)) == f"{tmp_path}/data"


def test_a_plain_version_passes_over_a_free_threaded_conda_python(builder, tmp_path):
    packages.conda_python(tmp_path / "lab", "3.12")
    packages.conda_package(tmp_path / "lab", "python", "3.12.99", {"share/free": ""}, build="h0_0_cp312t")
    packages.index(tmp_path / "lab")
    assert not (
        builder.create("seg", {"python": "3.12", "channels": [tmp_path / "lab"]}).path / "share/free"
    ).exists()


@pytest.mark.parametrize("variable", ["REQUESTS_CA_BUNDLE", "CONDA_SSL_VERIFY"])
def test_a_ca_bundle_from_the_usual_variables_is_trusted(builder, shelf, tmp_path, monkeypatch, variable):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.delenv("UV_OFFLINE")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv(variable, str(tmp_path / "ca.pem"))
    with packages.serving(shelf, tls=tls) as host:
        pip = ["--no-index", f"frog @ https://{host}/wheels/frog-1.0-py3-none-any.whl"]
        env = builder.create("seg", {"channels": [f"https://{host}/channels/conda-forge"], "pip": pip})
    assert versions(env, "frog") == ["1.0"]
