"""Shell commands as users give them: a list, or a dict of lists keyed by all, linux, mac and windows.

Only the user's own commands become shell text. Every path or name of ours reaches a shell as an
argument or a variable.
"""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Mapping, Sequence
from typing import Union

from .errors import ProvisionError, as_list, check_keys

Commands = Union[str, Sequence[str], Mapping[str, Union[str, Sequence[str]]]]

SYSTEMS = ("linux", "mac", "windows")
SYSTEM = {"darwin": "mac", "win32": "windows"}.get(sys.platform, "linux")

# The first line of a script for a POSIX shell that was given `past_a_shell`'s variables.
_RESTORE_IN_SHELL = 'eval "${_WETLANDS_RESTORE-}"; unset _WETLANDS_RESTORE'
# Windows PowerShell makes an error of each line that a program writes to a redirected stderr, and then
# `$?` is false even if the program succeeded.
_CHECK_IN_POWERSHELL = (
    "if (-not $?) { if ($LASTEXITCODE) { exit $LASTEXITCODE }; "
    "if (-not $Error.Count -or "
    "$Error.Where({ $_.FullyQualifiedErrorId -notlike 'NativeCommandError*' }).Count) { exit 1 } }"
)


def by_system(commands: object, where: str) -> dict[str, list[str]]:
    """The commands for each system that has any: those for `all`, then its own."""
    table = commands if isinstance(commands, Mapping) else {"all": commands}
    check_keys(table, ("all", *SYSTEMS), where)
    shared = _lines(table.get("all"), where)
    return {system: lines for system in SYSTEMS if (lines := shared + _lines(table.get(system), where))}


def for_this_system(commands: object, where: str) -> list[str]:
    return by_system(commands, where).get(SYSTEM, [])


def shell(commands: Sequence[str]) -> list[str]:
    """The command line that runs `commands` in one shell, and stops at the first that fails."""
    if SYSTEM == "windows":
        return _powershell(commands)
    # Not `set -e`: it would also stop inside sourced scripts, few of which are written for it.
    check = '\n_status=$?; [ "$_status" -eq 0 ] || exit "$_status"\n'
    bash = shutil.which("bash") or shutil.which("bash", path=os.defpath)
    return [bash or "/bin/sh", "-c", f"{_RESTORE_IN_SHELL}\n" + check.join(commands)]


def _powershell(commands: Sequence[str]) -> list[str]:
    import base64

    script = "".join(f"$Error.Clear()\n{line}\n{_CHECK_IN_POWERSHELL}\n" for line in commands) + "exit 0"
    # Base64 takes the script's quotes safely past the command line. With -EncodedCommand, PowerShell
    # would write its errors and its progress as XML.
    decoded = "[Text.Encoding]::UTF8.GetString([Convert]::FromBase64String('{}'))"
    start = f". ([ScriptBlock]::Create({decoded.format(base64.b64encode(script.encode()).decode())}))"
    # It is not on every PATH, and conda's scripts or a batch system may have replaced the user's.
    usual = os.path.join(os.environ.get("SYSTEMROOT", "C:\\Windows"), "System32", "WindowsPowerShell", "v1.0")
    program = os.path.join(usual, "powershell.exe")
    if not os.path.isfile(program):
        program = shutil.which("powershell") or shutil.which("pwsh") or program
    return [program, "-NoProfile", "-ExecutionPolicy", "Bypass", "-Command", start]


def _lines(value: object, where: str) -> list[str]:
    lines = []
    for line in [value] if isinstance(value, str) else as_list(value, where):
        if not isinstance(line, str) or "\0" in line:
            raise ProvisionError(f"{where}: {line!r} is not a command. Give each command as one string.")
        if line.strip():
            lines.append(line)
    return lines
