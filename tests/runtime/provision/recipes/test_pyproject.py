import pytest

from wetlands_runtime import ProvisionError
from wetlands_runtime.provision.recipes.indexes import index_strategy
from wetlands_runtime.provision.recipes.recipe import parse, same

from support.packages import write

pytestmark = pytest.mark.system

PARTS = """
    [project]
    name = "Seg_App"
    requires-python = ">=3.10"
    dependencies = ["mud"]
    [project.optional-dependencies]
    GPU_Build = ["torch"]
    cpu = ["torch"]
    plots = ["frog>=1"]
    all = ["seg-app[plots,all]; os_name == 'nt'"]
    [dependency-groups]
    dev = ["heron"]
    lint = ["reed"]
    test = [{include-group = "lint"}, "seg_app[plots]"]
    [tool.uv]
    dev-dependencies = ["newt"]
    conflicts = [[{extra = "cpu"}, {extra = "gpu-build"}]]
    dependency-groups = {test = {requires-python = ">=3.12"}}
    [tool.uv.sources]
    torch = [{index = "cu", extra = "gpu-build"}]
    [[tool.uv.index]]
    name = "cu"
    url = "file:///cu"
    explicit = true
"""


@pytest.mark.parametrize(
    ("choice", "pip"),
    [
        ({}, []),
        ({"extras": ["cpu"]}, ["torch"]),
        ({"extras": "gpu_build"}, [{"name": "torch", "index": "file:///cu"}]),
        ({"extras": ["all"]}, ['frog>=1; os_name == "nt"']),
        ({"groups": ["dev"]}, ["heron", "newt"]),
        ({"groups": ["test"]}, ["reed", "frog>=1"]),
    ],
)
def test_extras_and_groups_add_their_packages_and_never_the_projects_namesake(tmp_path, choice, pip):
    assert parse(write(tmp_path / "pyproject.toml", PARTS), **choice)["pip"] == ["mud", *pip]


def test_default_groups_count_when_the_file_names_them_and_a_group_can_limit_python(tmp_path):
    file = write(
        tmp_path / "pyproject.toml", PARTS.replace("[tool.uv]", '[tool.uv]\n    default-groups = ["lint"]')
    )
    assert parse(file)["pip"] == ["mud", "reed"]
    assert parse(file, groups=["dev"])["pip"] == ["mud", "heron", "newt", "reed"]
    assert parse(file, groups=[])["pip"] == ["mud"]
    assert parse(file, groups=["test"])["python"] == ">=3.10,>=3.12"


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"extras": ["plot"]}, "unknown extra 'plot'. Did you mean 'plots'"),
        ({"groups": ["tests"]}, "unknown group 'tests'. Did you mean 'test'"),
        ({"extras": ["cpu", "gpu-build"]}, "exclude each other"),
        ({"extras": ["a,b"]}, "not a name"),
        ({"environment": "gpu"}, "has no environment to choose"),
    ],
)
def test_a_part_that_is_not_there_is_refused(tmp_path, choice, message):
    with pytest.raises(ProvisionError, match=message):
        parse(write(tmp_path / "pyproject.toml", PARTS), **choice)


def test_a_dict_or_a_requirements_file_has_no_parts(tmp_path):
    for given in ({"pip": ["mud"]}, write(tmp_path / "requirements.txt", "mud")):
        with pytest.raises(ProvisionError, match="has no extras to choose"):
            parse(given, extras=["gpu"])


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ('index-strategy = "unsafe-first-match"', {"index_strategy": "unsafe-first-match"}),
        (
            'resolution = "lowest"\nexclude-newer = 2025-06-30',
            {"uv": {"resolution": "lowest", "exclude-newer": "2025-06-30"}},
        ),
        (
            'no-index = true\nno-build = true\nno-binary-package = ["a"]',
            {"pip": ["--no-index", "--only-binary=:all:", "--no-binary=a"]},
        ),
        ('allow-insecure-host = ["lab"]', {"pip": ["--trusted-host=lab"]}),
        ("no-build-isolation = true", {"no_build_isolation": True}),
        (
            'constraint-dependencies = ["a<2"]\noverride-dependencies = ["b>1"]',
            {"constraints": ["a<2"], "overrides": ["b>1"]},
        ),
        (
            'index-url = "file:///a"\npip = {index-url = "file:///b", universal = true}',
            {"pip": ["--index-url=file:///b"]},
        ),
        ('package = false\nrequired-version = ">=0.5"\ncache-keys = []', {}),
    ],
)
def test_uvs_settings_are_obeyed_in_the_project_and_in_a_uv_toml_beside_it(tmp_path, settings, expected):
    file = write(tmp_path / "pyproject.toml", f"[project]\nname = 'x'\n[tool.uv]\n{settings}")
    assert parse(file) == expected
    write(file, "[project]\nname = 'x'\n[tool.uv]\nprerelease = 'allow'")
    write(tmp_path / "uv.toml", settings)
    assert parse(file) == expected == parse(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[tool.uv]\nindex-ur = 'x'", r"\[tool.uv\]: unknown key 'index-ur'. Did you mean 'index-url'"),
        ("[tool.uv.pip]\nno-deps = true", r"\[tool.uv.pip\]: no-deps .* Give a dict"),
        ("[tool.uv]\nfind-links = 'wheels'", "find-links must be a list"),
        ("[tool.uv]\nno-build = 'yes'", "must be true or false"),
        ("[tool.uv.sources]\nmud = {index = 'gpu'}", "unknown index 'gpu'"),
        ("[tool.uv.sources]\nmud = {workspace = true}", "no member of the workspace is 'mud'"),
        ("[tool.uv.sources]\nmud = {git = 'https://lab.invalid/m', lfs = true}", "UV_GIT_LFS"),
        ("[[tool.uv.index]]\nname = 'gpu'", "url is missing"),
        ("[[tool.poetry.source]]\nname = 'gpu'", r"\[tool.poetry\]: source .* pylock.toml"),
        ("[tool.poetry.dependencies]\nmud = {source = 'gpu'}", "mud decides"),
        ("[tool.pdm.resolution]\noverrides = {mud = '2'}", "resolution decides"),
    ],
)
def test_what_cannot_be_obeyed_is_refused_with_its_file_and_key(tmp_path, text, message):
    with pytest.raises(ProvisionError, match=rf"pyproject\.toml.*{message}"):
        parse(write(tmp_path / "pyproject.toml", f"[project]\ndependencies = ['mud']\n{text}"))


def test_a_member_of_a_workspace_has_the_roots_sources_and_settings(tmp_path):
    root = "[tool.uv]\nresolution = 'lowest'\nfind-links = ['wheels']\nworkspace = {members = ['libs/*']}\n"
    write(tmp_path / "pyproject.toml", root + "sources = {mud = {workspace = true}}")
    write(tmp_path / "libs/base/pyproject.toml", "[project]\nname = 'Mud'")
    text = "[project]\nname = 'app'\ndependencies = ['mud']"
    assert parse(write(tmp_path / "libs/app/pyproject.toml", text)) == {
        "pip": [f"--find-links={(tmp_path / 'wheels').as_uri()}"],
        "local": [{"name": "mud", "path": str(tmp_path / "libs/base"), "editable": True}],
        "uv": {"resolution": "lowest"},
    }
    assert parse(write(tmp_path / "outside/pyproject.toml", text)) == {"pip": ["mud"]}


def test_an_indexs_name_or_password_changes_no_recipe_but_the_order_of_indexes_does(tmp_path):
    text = "[project]\nname = 'x'\n[[tool.uv.index]]\nname = 'lab'\nurl = 'https://me:one@lab.invalid'"
    assert same(
        parse(write(tmp_path / "pyproject.toml", text)),
        {"pip": ["--extra-index-url=https://me:two@lab.invalid"]},
    )
    lines = ["--extra-index-url=file:///a", "--extra-index-url=file:///b"]
    assert not same({"pip": lines}, {"pip": lines[::-1]})


@pytest.mark.parametrize(
    ("extra", "strategy"),
    [
        ([], None),
        (["https://download.pytorch.org/whl/cu128", "https://pypi.nvidia.com"], "unsafe-best-match"),
        (["https://download.pytorch.org/whl/cu128", "https://lab.invalid/simple"], None),
        (["https://download.pytorch.org.lab.invalid/whl"], None),
        (["http://download.pytorch.org/whl"], None),
    ],
)
def test_pips_rule_is_for_pytorchs_and_nvidias_public_indexes_only(extra, strategy):
    recipe = parse({"pip": [f"--extra-index-url {url}" for url in extra]})
    assert index_strategy(recipe) == strategy
    assert index_strategy(recipe, ["https://lab.invalid"]) is None
    assert index_strategy(recipe | {"index_strategy": "first-index"}) == "first-index"
