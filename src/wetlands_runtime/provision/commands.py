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
        import base64

        check = "\nif (-not $?) { if ($LASTEXITCODE) { exit $LASTEXITCODE } else { exit 1 } }\n"
        script = base64.b64encode("".join(line + check for line in commands).encode("utf-16-le")).decode()
        return ["powershell", "-NoProfile", "-ExecutionPolicy", "Bypass", "-EncodedCommand", script]
    # Not `set -e`: it would also stop inside sourced scripts, few of which are written for it.
    check = '\n_status=$?; [ "$_status" -eq 0 ] || exit "$_status"\n'
    bash = shutil.which("bash") or shutil.which("bash", path=os.defpath)
    return [bash or "/bin/sh", "-c", f"{_RESTORE_IN_SHELL}\n" + check.join(commands)]


def _lines(value: object, where: str) -> list[str]:
    lines = []
    for line in [value] if isinstance(value, str) else as_list(value, where):
        if not isinstance(line, str) or "\0" in line:
            raise ProvisionError(f"{where}: {line!r} is not a command. Give each command as one string.")
        if line.strip():
            lines.append(line)
    return lines
