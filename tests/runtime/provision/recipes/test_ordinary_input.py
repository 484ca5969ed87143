"""Input that people write every day, and that other tools accept."""

import json

import pytest

from wetlands_runtime import EnvironmentManager, ProvisionError
from wetlands_runtime.provision.recipes.recipe import parse
from wetlands_runtime.provision.secrets import hide, unexpanded
from wetlands_runtime.provision.tools.locked import python_limit

from support.packages import project, write

GPU = "https://gpu.invalid/whl"


@pytest.mark.parametrize("form", ["file:my%20lists/{}", "file:./my%20lists/{}", "URI/{}", "${{LISTS}}/{}"])
def test_a_file_address_is_included(tmp_path, monkeypatch, form):
    folder = write(tmp_path / "my lists/a.txt", "mud\n").parent
    write(folder / "b.txt", "mud<2\n")
    monkeypatch.setenv("LISTS", folder.as_uri())
    text = f"-r {form.format('a.txt')}\n--constraint={form.format('b.txt')}".replace("URI", folder.as_uri())
    assert parse(write(tmp_path / "all.txt", text)) == {"pip": ["mud"], "constraints": ["mud<2"]}


@pytest.mark.parametrize(
    "line", ["file:lily", "-e file:./lily", "-e ./lily --no-build-isolation", "./lily --pre"]
)
def test_a_folder_can_be_a_file_address_and_have_options_after_it(tmp_path, line):
    folder = project(tmp_path / "lily", "lily")
    local = parse(write(tmp_path / "requirements.txt", line))["local"]
    assert local == [{"path": str(folder), "editable": line.startswith("-e")}]


@pytest.mark.parametrize(
    ("line", "pip"),
    [
        (f"mud==1.0 --index-url {GPU}", [f"--extra-index-url={GPU}", {"name": "mud==1.0", "index": GPU}]),
        (f"mud -f {GPU} --pre", [f"--find-links={GPU}", "--pre", "mud"]),
        (f"mud --extra-index-url={GPU}", [f"--extra-index-url={GPU}", "mud"]),
        ("mud --no-binary mud --hash=sha256:ab", ["--no-binary=mud", "mud --hash=sha256:ab"]),
        ("mud; os_name != 'x' --no-deps", [{"name": 'mud; os_name != "x"', "dependencies": False}]),
        (f"git+{GPU}.git --no-deps", [{"name": f"git+{GPU}.git", "dependencies": False}]),
    ],
)
def test_options_can_follow_a_requirement(tmp_path, line, pip):
    assert parse({"pip": [line]}) == parse(write(tmp_path / "requirements.txt", line)) == {"pip": pip}


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("mud --user", "unknown pip option '--user'"),
        ("mud --upgrade", "replace_existing=True"),
        ("--no-deps mud", "'NAME --no-deps'"),
        ("-e ./lily", "'local'"),
        (f"--index-url {GPU} mud", "takes one address"),
    ],
)
def test_an_option_in_the_wrong_place_gets_advice(line, advice):
    with pytest.raises(ProvisionError, match=advice):
        parse({"pip": [line]})


def test_editable_has_a_long_form_too(tmp_path):
    project(tmp_path / "lily", "lily")
    forms = ("-e lily --pre", "--editable lily --pre", "--editable=lily --pre", "-elily --pre")
    recipes = [parse(write(tmp_path / "requirements.txt", form)) for form in forms]
    assert recipes == recipes[:1] * len(forms)


@pytest.mark.parametrize(("number", "advice"), [(3.10, "3.10"), (3.9, "3.9"), (3.13, "3.13"), (3, "3.12")])
def test_a_version_given_as_a_number_gets_advice_that_works(number, advice):
    with pytest.raises(ProvisionError, match=f"such as '{advice}'"):
        parse({"python": number})


@pytest.mark.parametrize(
    ("packages", "minors"),
    [
        (["cp312-cp312-any", "py2.py3-none-any"], [12]),
        (["cp310-abi3-any", "cp39-cp39-any cp311-cp311-any cp313-cp313-any"], [11, 13]),
        (["cp39-cp39-any sdist", "py310-none-any"], [10, 11, 12, 13]),
        (["cp39-cp39-any marker", "cp312-cp312-any marker"], [9, 10, 11, 12, 13]),
    ],
)
def test_a_pylock_allows_the_pythons_that_it_has_files_for(tmp_path, packages, minors):
    text = ""
    for words in map(str.split, packages):
        wheels = ",".join(f'{{url = "{GPU}/mud-1-{tag}.whl"}}' for tag in words if "-" in tag)
        text += f"[[packages]]\nwheels = [{wheels}]\n" + "".join(f"{w} = ''\n" for w in words if "-" not in w)
    limit = python_limit({"kind": "pylock", "path": write(tmp_path / "pylock.toml", text)})
    assert [minor for minor in range(9, 14) if f"3.{minor}.1" in limit] == minors


@pytest.mark.parametrize(
    ("name", "is_secret"),
    [
        *(
            (name, True)
            for name in ("LAB_TOKEN", "MYAPIKEY", "PGPASSWORD", "GITHUB_PAT", "AWS_SECRET_ACCESS_KEY")
        ),
        *(
            (name, False)
            for name in ("GIT_AUTHOR_NAME", "KEYBOARD", "PROXY_BYPASS", "TOKENIZER", "AUTH_USER")
        ),
        *[("SONAR_PROJECT_KEY", False), ("CACHE_KEY", False), ("CACHE_KEY_SECRET", True)],
    ],
)
def test_only_a_secret_variable_is_put_back_in_an_address(monkeypatch, name, is_secret):
    monkeypatch.setenv(name, "imaginglab")
    folder = f"${{{name}}}" if is_secret else "imaginglab"
    assert unexpanded(f"{GPU}/imaginglab/imaginglabels.whl") == f"{GPU}/{folder}/imaginglabels.whl"


def test_only_a_secret_part_of_an_address_is_masked():
    for plain in (
        f"{GPU}/x.whl?author=ann&design=b&keyword=c",
        f"{GPU}/source/t/tensorflow-probability/tensorflow_probability-1.0.tar.gz",
        "https://gpu.invalid/t/tifffile/tifffile-1.0.tar.gz",
        "abfss://images@lab.invalid/plates",
    ):
        assert hide(plain) == plain
    for name in ("X-Amz-Signature", "AWSAccessKeyId", "sig", "apikey", "auth"):
        assert hide(f"{GPU}?{name}=abc") == f"{GPU}?{name}=****"


def test_a_record_in_which_a_plain_word_was_masked_is_still_reused(builder):
    recipe = {"variables": {"PLATES": f"{GPU}?author=ann"}}
    file = (path := builder.create("seg", recipe).path).parent / "record.json"
    record = json.loads(file.read_text())
    file.write_text(json.dumps(record).replace("=ann", "=****"))
    with EnvironmentManager(builder.root) as later:
        env = later.create("seg", recipe)
        assert (env.path, env.installation.environ()["PLATES"]) == (path, f"{GPU}?author=ann")
