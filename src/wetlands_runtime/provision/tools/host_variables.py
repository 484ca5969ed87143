"""The host's variables, less those that a notebook, a GUI toolkit or a frozen program set for itself."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

from ..prefix import is_embedded

# A Jupyter kernel's link to its server, its wish for coloured output, and PyInstaller's notes to itself.
_DROPPED_PREFIXES = ("JPY_", "IPY_INTERRUPT_EVENT", "CLICOLOR_FORCE", "FORCE_COLOR", "_PYI_", "_MEIPASS2")
# Any other backend of Matplotlib needs the host's notebook, editor or toolkit.
_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")
# Importing OpenCV or a Qt binding points these at the host's own copy of Qt.
_QT_PATHS = ("QT_PLUGIN_PATH", "QT_QPA_PLATFORM_PLUGIN_PATH", "QT_QPA_FONTDIR", "QML2_IMPORT_PATH")
_LIBRARY_PATHS = ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "DYLD_FALLBACK_LIBRARY_PATH")
_BUNDLE_PATHS = (*_QT_PATHS, *_LIBRARY_PATHS, "PATH", "TCL_LIBRARY", "TK_LIBRARY")


def inherited() -> dict[str, str]:
    """What a child process starts from, before any environment is activated."""
    environ = {name: value for name, value in os.environ.items() if not name.startswith(_DROPPED_PREFIXES)}
    if environ.get("MPLBACKEND", "").lower() not in _FILE_BACKENDS:
        environ.pop("MPLBACKEND", None)
    environ.pop("QT_API", None)  # qtpy records the binding that the host has
    for folder in sys.path:
        if isinstance(folder, str) and os.path.basename(folder) in ("site-packages", "dist-packages"):
            _drop_entries(environ, _QT_PATHS, _inside(folder))
    if getattr(sys, "frozen", False):
        bundle = getattr(sys, "_MEIPASS", os.path.dirname(sys.executable))
        _drop_entries(environ, _BUNDLE_PATHS, _inside(bundle))
        environ.pop("LD_LIBRARY_PATH_ORIG", None)  # what is left of LD_LIBRARY_PATH is that again
    _drop_entries(environ, ("PSMODULEPATH",), _is_for_powershell_7)
    return environ


def without_hosts_libraries(environ: Mapping[str, str], keep: Path | None = None) -> dict[str, str]:
    """`environ` less the library folders of the host's conda environments and of its application.

    Another environment would load the host's libraries from there in place of its own. Those in `keep` stay.
    """
    tops = [
        value for name, value in os.environ.items() if re.fullmatch(r"CONDA_PREFIX(_\d+)?", name) and value
    ]
    tops += [top for top in (sys.prefix, sys.base_prefix) if os.path.isdir(f"{top}/conda-meta")]
    if is_embedded() and sys.executable:
        with contextlib.suppress(ValueError):  # they are on two drives
            top = Path(os.path.commonpath([sys.executable, sys.prefix]))
            if len(top.parts) > 2 and top not in (Path("/usr/local"), Path(os.path.expanduser("~"))):
                tops.append(str(top))

    def is_hosts(entry: str) -> bool:
        real = os.path.realpath(entry) if os.path.isabs(entry) else ""
        if keep is not None and _inside(os.path.realpath(keep))(real):
            return False
        reals = map(os.path.realpath, tops)
        return any(_inside(top)(real) and not _inside(os.path.join(top, "envs"))(real) for top in reals)

    environ = dict(environ)
    _drop_entries(environ, _LIBRARY_PATHS, is_hosts)
    return environ


def is_set(environ: Mapping[str, str], name: str) -> bool:
    """Whether a variable that is a switch is on."""
    return environ.get(name, "").lower() not in ("", "0", "false", "f", "no", "n", "off")


def is_offline() -> bool:
    return is_set(os.environ, "WETLANDS_OFFLINE")


def past_a_shell(environ: Mapping[str, str]) -> dict[str, str]:
    """Add copies of the loader's variables, which macOS takes from every system program, shells included."""
    names = [name for name in environ if re.fullmatch(r"DYLD_[A-Z_]+|LD_LIBRARY_PATH", name)]
    restore = "".join(f'export {name}="$_WETLANDS_{name}"; unset _WETLANDS_{name}; ' for name in names)
    copies = {f"_WETLANDS_{name}": environ[name] for name in names}
    return {**environ, **copies, "_WETLANDS_RESTORE": restore} if names else dict(environ)


def _is_for_powershell_7(entry: str) -> bool:
    """Windows PowerShell would find PowerShell 7's modules before its own, and cannot load them."""
    pattern = (
        r"(?i)[\\/](PowerShell([\\/]\d[^\\/]*)?|Microsoft\.PowerShell(Preview)?_[^\\/]+)[\\/]Modules[\\/]?$"
    )
    return bool(re.search(pattern, entry)) or os.path.isfile(Path(entry).parent / "pwsh.exe")


def _inside(folder: str) -> Callable[[str], bool]:
    start = os.path.join(os.path.normcase(folder), "")
    return lambda entry: os.path.join(os.path.normcase(entry), "").startswith(start)


def _drop_entries(
    environ: dict[str, str], names: tuple[str, ...], is_unwanted: Callable[[str], bool]
) -> None:
    """Take the unwanted entries out of these lists of paths."""
    for name in set(names) & set(environ):
        entries = environ.pop(name).split(os.pathsep)
        if kept := [entry for entry in entries if not is_unwanted(entry)]:
            environ[name] = os.pathsep.join(kept)
