"""What is handed to Windows. These run on every system, and so start no PowerShell."""

import base64
import os
import re

import pytest

from wetlands_runtime.provision import commands, prefix
from wetlands_runtime.provision.tools import activation, host_variables

from support.packages import write

pytestmark = pytest.mark.system


@pytest.fixture
def windows(monkeypatch, tmp_path):
    for module in (commands, activation):
        monkeypatch.setattr(module, "SYSTEM", "windows")
    monkeypatch.setattr(prefix, "_WINDOWS", True)
    monkeypatch.setenv("SYSTEMROOT", str(tmp_path))


def test_powershell_is_found_off_the_path_and_gets_the_commands_whole_without_encodedcommand(
    windows, tmp_path, monkeypatch
):
    program = write(tmp_path / "System32/WindowsPowerShell/v1.0/powershell.exe", "")
    monkeypatch.setenv("PATH", "")
    lines = ["""echo "l'été" # a comment""", "tool 2>&1"]
    first, *options, start = commands.shell(lines)
    assert (first, options[-1]) == (str(program), "-Command")
    assert '"' not in start  # the command line would strip it
    script = base64.b64decode(re.search(r"'(.*)'", start)[1]).decode().split("\n")
    assert script[1::3] == lines
    assert all("NativeCommandError" in check for check in script[2::3])
    assert script[-1] == "exit 0"  # or else a false `$?` would become the exit status


def test_powershell_7s_modules_are_kept_from_windows_powershell(monkeypatch, tmp_path):
    portable = write(tmp_path / "tools/pwsh.exe", "").with_name("Modules")
    sevens = [
        r"\Users\ann\Documents\PowerShell\Modules",
        r"\program files\powershell\7\Modules",
        str(portable),
    ]
    sevens.append(r"\Program Files\WindowsApps\Microsoft.PowerShell_7.4.1.0_x64__8wekyb3d8bbwe\Modules")
    kept = [r"\Program Files\WindowsPowerShell\Modules", r"\Windows\system32\WindowsPowerShell\v1.0\Modules"]
    monkeypatch.setenv("PSMODULEPATH", os.pathsep.join(sevens + kept))
    assert host_variables.inherited()["PSMODULEPATH"] == os.pathsep.join(kept)


def test_variables_have_no_case(windows, monkeypatch, tmp_path):
    monkeypatch.setenv("PROGRAMFILES", "new")
    monkeypatch.setenv("PROGRAMFILES(X86)", "old")
    recipe = {
        "activation": {"env": {"Tools": "%ProgramFiles% %ProgramFiles(x86)% 5%%", "More": "%tools%!"}},
        "variables": {"Path": "mine"},
    }
    environ = activation.activated(prefix.Prefix.at(tmp_path), recipe)
    assert (environ["MORE"], environ["PATH"], "Path" in environ) == ("new old 5%!", "mine", False)


def test_the_first_msys2_folder_of_a_conda_prefix_is_on_the_path_where_conda_puts_it(windows, tmp_path):
    for folder in ("conda-meta", "Library/mingw64", "Library/ucrt64"):
        (tmp_path / folder).mkdir(parents=True)
    found = [path.relative_to(tmp_path).as_posix() for path in prefix.Prefix.at(tmp_path).program_folders]
    assert found[:3] == [".", "Library/ucrt64/bin", "Library/mingw-w64/bin"]
    assert "Library/mingw64/bin" not in found
