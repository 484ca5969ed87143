import codecs

import pytest

from wetlands_runtime.provision.errors import ProvisionError
from wetlands_runtime.provision.recipes import entries
from wetlands_runtime.provision.recipes.recipe import parse

pytestmark = pytest.mark.system

SAMPLES = {
    "requirements.txt": (
        "numpy>=1.24  # café\n\nscikit-image \\\n  ==0.24.0\n",
        {"pip": ["numpy>=1.24", "scikit-image==0.24.0"]},
    ),
    "environment.yml": (
        "name: seg  # café\nchannels:\n  - conda-forge\ndependencies:\n  - python=3.10\n  - bio::newt\n"
        "  - pip:\n      - numpy>=1.24\nvariables:\n  RATIO: 1.10\n",
        {
            "channels": ["conda-forge"],
            "conda": ["python=3.10", "bio::newt"],
            "pip": ["numpy>=1.24"],
            "variables": {"RATIO": "1.10"},
        },
    ),
    "pyproject.toml": (
        '[project]  # café\nname = "x"\nrequires-python = ">=3.10"\ndependencies = [\n  "numpy>=1.24",\n]\n',
        {"python": ">=3.10", "pip": ["numpy>=1.24"]},
    ),
}
SAVED_AS = {
    "utf-8": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "powershell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
    "code-page": lambda text: text.encode("cp1252"),
    "pasted-spaces": lambda text: text.replace(" ", "\u00a0").encode(),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("name", SAMPLES)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, name, saved_as):
    text, expected = SAMPLES[name]
    (tmp_path / name).write_bytes(SAVED_AS[saved_as](text))
    assert parse(tmp_path / name) == parse(str(tmp_path / name)) == expected


def test_requirements_follow_includes_options_hashes_and_paths_from_their_own_folder(tmp_path):
    (tmp_path / "sub/my lib").mkdir(parents=True)
    (tmp_path / "sub/more.txt").write_text('-e "./my lib[gpu]"\n-c pins.txt\n--find-links=wheels\n')
    (tmp_path / "sub/pins.txt").write_text("mud<2\n")
    (tmp_path / "requirements.txt").write_text(
        "-r sub/more.txt\n--pre\nsix==1.17 \\\n  --hash=sha256:ab12\nfrog; os_name == 'nt'\n"
    )
    assert parse(tmp_path / "requirements.txt") == {
        "pip": [
            f"--find-links={(tmp_path / 'sub/wheels').as_uri()}",
            "--pre",
            "six==1.17 --hash=sha256:ab12",
            'frog; os_name == "nt"',
        ],
        "constraints": ["mud<2"],
        "local": [{"path": str(tmp_path / "sub/my lib"), "editable": True, "extras": ["gpu"]}],
    }


def test_a_package_with_a_uv_source_is_never_taken_from_the_index(tmp_path):
    (tmp_path / "pyproject.toml").write_text(
        '[project]\ndependencies = ["My_Lib>=1", "six"]\n[tool.uv.sources]\nmy-lib = { path = "lib" }\n'
        '[[tool.uv.index]]\nurl = "file:///lab"\n'
    )
    local = {"name": "My_Lib", "path": str(tmp_path / "lib"), "editable": False}
    assert parse(tmp_path / "pyproject.toml") == {
        "pip": ["--extra-index-url=file:///lab", "six"],
        "local": [local],
    }


def test_pixi_tables_give_conda_and_pip_packages(tmp_path):
    (tmp_path / "pixi.toml").write_text(
        '[workspace]\nchannels = ["lab"]\n[dependencies]\npython = "3.12.*"\n'
        'newt = { version = ">=1", channel = "bio" }\n[pypi-dependencies]\nsix = "*"\n'
        'dask = { version = ">=2025", extras = ["array"] }\n[target.linux-ppc64le.dependencies]\nrare = "*"\n'
    )
    recipe = parse(tmp_path / "pixi.toml")
    assert entries.select(recipe["conda"]) == (["python 3.12.*", "bio::newt >=1"], [])
    assert (recipe["channels"], recipe["pip"]) == (["lab"], ["six", "dask[array]>=2025"])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("requirements.txt", b"six\n\nnumpy=1.26\n", "requirements.txt, line 3.*'numpy==1.26'"),
        ("requirements.txt", b"six\n-r requirements.txt\n", "line 2.*includes itself"),
        ("requirements.txt", b"-r gone.txt\n", "line 1: there is no file"),
        ("requirements.txt", b"six\n-e ./caf\xe9\n", "line 2.*Save the file as UTF-8"),
        ("requirements.txt", b"@EXPLICIT\n", "conda's package list"),
        ("environment.yml", b"dependancies:\n  - six\n", "Did you mean 'dependencies'"),
        ("environment.yml", b"dependencies:\n  - numpy: 1.2\n", "dependency 1.*neither"),
        ("environment.yml", b"dependencies: [a]\ndependencies: [b]\n", "(?s)comes twice.*line 2"),
        ("environment.yml", b"dependencies:\n  - a\n - b\n", "(?s)not valid YAML.*line 3"),
        ("environment.yml", b"dependencies:\n\t- a\n", "Indent with spaces"),
        ("environment.yml", b"```yaml\ndependencies: [a]\n```\n", "line 1.*Markdown fence"),
        ("environment.yml", b"", "must be one YAML table"),
        ("pyproject.toml", b"[project\n", "not valid TOML.*line 1"),
        ("pyproject.toml", b"[project]\ndependancies = []\n", "Did you mean 'dependencies'"),
        ("pyproject.toml", b"[project]\ndynamic = ['dependencies']\n", "give {'local'"),
        ("pyproject.toml", b"[tool.poetry.dependencies]\nsix = '*'\n", "give {'local'"),
        ("environment.yam", b"", "Did you mean '.yaml'"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ProvisionError, match=message):
        parse(tmp_path / name)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "requirements.txt").touch()
    with pytest.raises(ProvisionError, match=r"Did you mean requirements\.txt"):
        parse(tmp_path / "requirments.txt")


def test_requirements_keep_markers_variables_build_settings_and_options_that_share_a_line(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("WANTED", "2.0")
    (tmp_path / "lib").mkdir()
    (tmp_path / "requirements.txt").write_text(
        "--no-index --find-links=${WHEELS}\n--require-hashes\n--use-feature=fast-deps\n--no-build-isolation\n"
        "mud==${WANTED} --config-settings=cmake.args='-DGPU=on'\n./lib ; os_name == 'nt'\nreed @ ./lib\n"
    )
    assert parse(tmp_path / "requirements.txt") == {
        "pip": [
            "--no-index",
            "--find-links=${WHEELS}",
            "--require-hashes",
            "mud==2.0",
            f"reed @ {(tmp_path / 'lib').as_uri()}",
        ],
        "local": [{"path": str(tmp_path / "lib"), "editable": False, "marker": 'os_name == "nt"'}],
        "no_build_isolation": True,
        "uv": {"config-settings-package": {"mud": {"cmake.args": "-DGPU=on"}}},
    }


def test_mambas_selectors_and_the_channel_priority_are_read(tmp_path):
    (tmp_path / "environment.yml").write_text(
        "channel_priority: flexible\ndependencies:\n  - sel(unix): mud\n  - sel(win): reed=1\n"
    )
    assert parse(tmp_path / "environment.yml") == {
        "channel_priority": "flexible",
        "conda": [
            {"name": "mud", "platforms": ["linux", "mac"], "optional": True},
            {"name": "reed=1", "platforms": ["windows"], "optional": True},
        ],
    }
