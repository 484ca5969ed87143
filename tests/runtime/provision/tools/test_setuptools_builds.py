import pytest

from wetlands_runtime import EnvironmentManager

from support.packages import write

PROJECT = """
[project]
name = "{}"
version = "1"
[build-system]
requires = ["setuptools"]
build-backend = "setuptools.build_meta"
"""


@pytest.mark.needs("index")
def test_what_an_earlier_build_left_in_a_project_is_not_installed(tmp_path):
    projects = {name: tmp_path / f"my {name} (1)" for name in ("lily", "iris")}
    for name, folder in projects.items():
        write(folder / "pyproject.toml", PROJECT.format(name))
        write(folder / "src" / name / "__init__.py", "def version(): return 'restored'")
        write(folder / "build" / "lib" / name / "__init__.py", "def version(): return 'newer, and stale'")
        write(folder / "build" / "lib" / name / "deleted.py", "")
    with EnvironmentManager(tmp_path / "root") as manager:
        env = manager.create(
            "lab", {"local": [{"path": each, "editable": False} for each in projects.values()]}
        )
        for name, folder in projects.items():
            assert env.execute(name, "version") == "restored"
            listed = "[str(file) for file in __import__('importlib.metadata').metadata.files(name)]"
            files = env.execute("builtins", "eval", (listed, {"name": name}))
            assert [file for file in files if file.endswith(".py")] == [f"{name}/__init__.py"]
            assert sorted(path.name for path in folder.iterdir()) == ["build", "pyproject.toml", "src"]
