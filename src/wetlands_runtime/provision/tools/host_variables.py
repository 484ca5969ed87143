"""The host's variables, less those that a notebook, a GUI toolkit or a frozen program set for itself."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Mapping

# A Jupyter kernel's link to its server, its wish for coloured output, and PyInstaller's notes to itself.
_DROPPED_PREFIXES = ("JPY_", "IPY_INTERRUPT_EVENT", "CLICOLOR_FORCE", "FORCE_COLOR", "_PYI_", "_MEIPASS2")
# Any other backend of Matplotlib needs the host's notebook, editor or toolkit.
_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg", "template")
# Importing OpenCV or a Qt binding points these at the host's own copy of Qt.
_QT_PATHS = ("QT_PLUGIN_PATH", "QT_QPA_PLATFORM_PLUGIN_PATH", "QT_QPA_FONTDIR", "QML2_IMPORT_PATH")
_BUNDLE_PATHS = (*_QT_PATHS, "PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "TCL_LIBRARY", "TK_LIBRARY")


def inherited() -> dict[str, str]:
    """What a child process starts from, before any environment is activated."""
    environ = {name: value for name, value in os.environ.items() if not name.startswith(_DROPPED_PREFIXES)}
    if environ.get("MPLBACKEND", "").lower() not in _FILE_BACKENDS:
        environ.pop("MPLBACKEND", None)
    environ.pop("QT_API", None)  # qtpy records the binding that the host has
    for folder in sys.path:
        if isinstance(folder, str) and os.path.basename(folder) in ("site-packages", "dist-packages"):
            _drop_entries(environ, _QT_PATHS, folder)
    if getattr(sys, "frozen", False):
        _drop_entries(environ, _BUNDLE_PATHS, getattr(sys, "_MEIPASS", os.path.dirname(sys.executable)))
        environ.pop("LD_LIBRARY_PATH_ORIG", None)  # what is left of LD_LIBRARY_PATH is that again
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


def _drop_entries(environ: dict[str, str], names: tuple[str, ...], folder: str) -> None:
    """Take whatever lies in `folder` out of these lists of paths."""
    inside = os.path.join(os.path.normcase(folder), "")
    for name in set(names) & set(environ):
        entries = environ.pop(name).split(os.pathsep)
        if kept := [e for e in entries if not os.path.join(os.path.normcase(e), "").startswith(inside)]:
            environ[name] = os.pathsep.join(kept)
