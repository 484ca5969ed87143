import logging

import pytest

from wetlands_runtime import EnvironmentManager, ProvisionError
from wetlands_runtime.provision.recipes.recipe import parse
from wetlands_runtime.provision.secrets import hide, restore

from support.packages import serving, versions, write

pytestmark = pytest.mark.any_host

SECRET = "hunter2hunter2"


@pytest.mark.parametrize(
    ("text", "hidden"),
    [
        ("-i https://me:p@ss@lab.invalid/simple", "-i https://me:****@lab.invalid/simple"),
        ("https://me:pa/ss@lab.invalid", "https://me:****@lab.invalid"),
        ("x @ git+https://token@lab.invalid/x.git@v1", "x @ git+https://****@lab.invalid/x.git@v1"),
        ("https://token:x-oauth-basic@lab.invalid", "https://****:****@lab.invalid"),
        ("https://lab.invalid/t/ab-12/bio::mud", "https://lab.invalid/t/****/bio::mud"),
        (
            "https://lab.invalid/x.whl?v=1&private_token=ab#egg=x",
            "https://lab.invalid/x.whl?v=1&private_token=****#egg=x",
        ),
        ("git+ssh://git@lab.invalid/x.git@v1", None),
        ("git+https://lab.invalid:8443/x.git@v1", None),
        ("https://${USER}:${PASSWORD}@lab.invalid/t/${TOKEN}/bio", None),
        ("file:///t/data/me@lab/t/x", None),
    ],
)
def test_secrets_are_masked_and_nothing_else(text, hidden):
    assert hide(text) == (hidden or text) == hide(hide(text))


def test_each_secret_returns_to_its_own_place():
    given = {"variables": {"A": "db://me:one@lab", "B": "db://me:two@lab"}}
    assert restore({**hide(given), "python": "3.12"}, given) == {**given, "python": "3.12"}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("requirements.txt", "mud === @ https://me:%s@lab.invalid/"),
        ("environment.yml", "channels:\n  - https://me:%s@lab.invalid/a: b: c"),
        ("pyproject.toml", "[project]\n[tool.uv]\nextra-index-url = 'https://me:%s@lab.invalid'"),
    ],
)
def test_an_error_in_a_file_quotes_no_part_of_a_password(tmp_path, name, text):
    with pytest.raises(ProvisionError) as caught:
        parse(write(tmp_path / name, text % SECRET))
    assert "ter2" not in str(caught.value)


def shown_and_stored(manager, capsys, caplog):
    files = [path for path in manager.root.rglob("*.json") if path.is_file()]
    return "".join([*capsys.readouterr(), caplog.text, *(path.read_text() for path in files)])


def test_a_password_logs_in_for_builds_and_later_installs_and_is_never_shown_or_stored(
    builder, general, tmp_path, monkeypatch, capsys, caplog
):
    caplog.set_level(logging.INFO)
    monkeypatch.delenv("UV_OFFLINE")
    with serving(tmp_path / "general", password=SECRET) as host:
        recipe = {
            "pip": [f"-i http://me:{SECRET}@{host}", {"name": "mud", "index": f"http://me:{SECRET}@{host}/"}]
        }
        built = builder.create("seg", recipe)
        with EnvironmentManager(builder.root) as later:
            env = later.create("seg", recipe)
            assert env.path == built.path
            env.install({"pip": ["frog"]})
            assert versions(env, "mud", "frog") == ["2.0", "2.0"]
            with pytest.raises(ProvisionError, match="no-such") as caught:
                env.install({"pip": ["no-such"]})
            assert SECRET not in f"{caught.value}{env.export()}{shown_and_stored(builder, capsys, caplog)}"


def test_a_named_index_takes_its_login_from_uvs_variables(builder, general, tmp_path, monkeypatch):
    monkeypatch.delenv("UV_OFFLINE")
    monkeypatch.setenv("UV_INDEX_MY_LAB_USERNAME", "me")
    monkeypatch.setenv("UV_INDEX_MY_LAB_PASSWORD", SECRET)
    with serving(tmp_path / "general", password=SECRET) as host:
        text = "project.dependencies = ['mud']\n"
        text += f"tool.uv.index = [{{name = 'my-lab', url = 'http://{host}', default = true}}]"
        assert versions(builder.create("seg", write(tmp_path / "pyproject.toml", text)), "mud") == ["2.0"]


def test_a_channels_token_and_password_are_never_shown_or_stored(
    builder, channels, monkeypatch, capsys, caplog, tmp_path
):
    caplog.set_level(logging.INFO)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("RATTLER_CACHE_DIR", str(tmp_path / "empty-cache"))
    monkeypatch.setenv("LAB_TOKEN", "tk-" + SECRET)
    with serving(channels[0].parent, password=SECRET) as host:
        channel = f"http://me:{SECRET}@{host}/t/${{LAB_TOKEN}}/conda-forge"
        env = builder.create("seg", {"channels": [channel], "conda": ["mud"]})
        with pytest.raises(ProvisionError) as caught:
            builder.create("other", {"channels": [channel + "-gone"]})
    assert versions(env, "mud") == ["1.5"]
    assert SECRET not in f"{caught.value}{env.export()}{shown_and_stored(builder, capsys, caplog)}"


def test_an_older_records_password_is_masked_and_a_worker_never_gets_a_masked_variable(builder):
    recipe = {"variables": {"DATABASE": f"db://me:{SECRET}@lab.invalid"}}
    env, file = builder.create("seg", recipe), builder.root / "environments/seg/record.json"
    file.write_text(file.read_text().replace("****", SECRET))
    assert builder.create("seg", recipe) is env is builder.load("seg")
    assert SECRET not in file.read_text()
    assert SECRET in env.execute("os", "getenv", ("DATABASE",))
    with (
        EnvironmentManager(builder.root) as later,
        pytest.raises(ProvisionError, match="DATABASE had a password"),
    ):
        later.load("seg").launch()
