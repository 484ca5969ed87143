"""What type checkers see of remote functions and of recipes."""

import re
import shutil
import subprocess
import sys

import pytest

from wetlands_runtime import ProvisionError, Recipe
from wetlands_runtime.provision.recipes import recipe

from support import ROOT

PROGRAM = ROOT / "tests" / "targets" / "typed_program.py"
COMMANDS = {"mypy": ["mypy", "--strict"], "pyright": ["pyright", "--pythonpath", sys.executable]}


@pytest.mark.needs("long")
@pytest.mark.parametrize("checker", COMMANDS)
def test_a_checker_objects_to_the_wrong_lines_and_to_no_others(checker, tmp_path, monkeypatch):
    monkeypatch.setenv("PYRIGHT_PYTHON_IGNORE_WARNINGS", "1")  # or it would ask an index for a newer version
    shutil.copy(PROGRAM, tmp_path / "program.py")
    command = [sys.executable, "-m", *COMMANDS[checker], "program.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    found = {int(line) for line in re.findall(r"program\.py:(\d+)[:\d]*(?: -|:) error", done.stdout)}
    lines = PROGRAM.read_text().splitlines()
    assert found == {at for at, line in enumerate(lines, 1) if line.endswith("# wrong")}, (
        done.stdout + done.stderr
    )
    assert "chanels" in done.stdout


def test_the_typed_recipe_has_the_keys_that_a_recipe_may_have(monkeypatch):
    allowed = []
    with pytest.raises(ProvisionError, match="pipp"):
        recipe.parse({"pipp": []})
    monkeypatch.setattr(recipe, "check_keys", lambda given, known, where: allowed.extend(known))
    recipe.parse({})
    assert sorted(allowed) == sorted(Recipe.__annotations__)
