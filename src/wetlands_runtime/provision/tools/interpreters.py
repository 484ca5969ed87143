"""The Pythons already on this machine, wherever people keep them.

An interpreter counts only once it has run and told its version. Shims are passed over: what they
start depends on the working directory.
"""

from __future__ import annotations

import os
import re
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path

from packaging.specifiers import SpecifierSet

from ..prefix import Prefix, is_embedded
from .activation import deactivated
from .process import call

_NAME = re.compile(r"python(3(\.\d+)?)?" + (r"\.exe" if sys.platform == "win32" else ""), re.IGNORECASE)
_ASK = (
    "import sys, sysconfig; print('%d.%d.%d' % sys.version_info[:3], sys.version_info[3],"
    "sys.implementation.name, 'free' if sysconfig.get_config_var('Py_GIL_DISABLED') else 'gil')"
)


def host_version() -> str:
    return ".".join(map(str, sys.version_info[:3]))


def is_host_ordinary() -> bool:
    """Whether the host is what a plain version means: no application, and no free-threaded build."""
    return not (getattr(sys, "frozen", False) or is_embedded() or sysconfig.get_config_var("Py_GIL_DISABLED"))


def find(allowed: SpecifierSet) -> Path | None:
    """The first allowed Python among the host's own, those on PATH, and each manager's, newest first."""
    if is_host_ordinary() and host_version() in allowed:
        return Path(sys.executable)
    like_host = allowed & SpecifierSet("=={}.{}.*".format(*sys.version_info))
    ranges = (like_host, allowed) if is_embedded() and host_version() in allowed else (allowed,)
    return next((path for each in ranges for _, path in installed(each)), None)


def for_hosts_packages() -> Path | None:
    """A Python that can import what the host can."""
    own = Prefix.host().python
    if not is_embedded() or own.name.lower().startswith("python"):
        return own
    return find(SpecifierSet("=={}.{}.*".format(*sys.version_info)))


def installed(allowed: SpecifierSet) -> Iterator[tuple[str, Path]]:
    """The version and path of every allowed CPython, each once."""
    seen = set()
    for folder in _folders():
        for path in _pythons_in(folder):
            real = Path(os.path.realpath(path))
            if real not in seen and _may_be(real.name, allowed):
                seen.add(real)
                version = version_of(real)
                if version is not None and version in allowed:
                    yield version, real


def _folders() -> Iterator[Path]:
    if is_embedded():
        yield Prefix.host().python.parent
    for entry in os.get_exec_path():
        if os.path.isabs(entry) and Path(entry).name not in ("shims", "WindowsApps"):
            yield Path(entry)
    for home in _homes():
        try:
            prefixes = sorted(home.iterdir(), key=lambda p: [*map(int, re.findall(r"[0-9]+", p.name))])
        except OSError:
            continue
        for prefix in reversed(prefixes):
            yield prefix if sys.platform == "win32" else prefix / "bin"
    yield from map(Path, ("/opt/homebrew/bin", "/usr/local/bin", "/opt/local/bin", "/usr/bin"))


def _homes() -> list[Path]:
    """Folders whose every child may be a Python installation."""
    user = Path(os.path.expanduser("~"))

    def place(variable: str, default: Path) -> Path:
        return Path(os.environ.get(variable) or default)

    data = place("XDG_DATA_HOME", user / ".local/share")
    pyenv = place("PYENV_ROOT", user / ".pyenv")
    condas = [user / name for name in ("miniforge3", "mambaforge", "miniconda3", "anaconda3", ".conda")]
    return [
        pyenv / "versions",
        pyenv / "pyenv-win/versions",
        place("UV_PYTHON_INSTALL_DIR", place("APPDATA", data) / "uv/python"),
        place("ASDF_DATA_DIR", user / ".asdf") / "installs/python",
        place("MISE_DATA_DIR", data / "mise") / "installs/python",
        place("LOCALAPPDATA", data) / "Programs/Python",
        Path("/Library/Frameworks/Python.framework/Versions"),
        *(root / "envs" for root in (place("MAMBA_ROOT_PREFIX", user / "micromamba"), *condas)),
    ]


def _pythons_in(folder: Path) -> list[Path]:
    try:
        names = [name for name in os.listdir(folder) if _NAME.fullmatch(name)]
    except OSError:
        return []
    return [folder / name for name in sorted(names, key=lambda name: (len(name), name), reverse=True)]


def _may_be(file_name: str, allowed: SpecifierSet) -> bool:
    """Whether a name like python3.8 leaves a chance, which saves starting most interpreters."""
    match = re.fullmatch(r"python(\d\.\d+)m?", file_name)
    return match is None or any(allowed.filter(f"{match[1]}.{micro}" for micro in range(100)))


def version_of(python: Path, *, must_be_ordinary: bool = True) -> str | None:
    """Its version, if it starts. Ordinary is a finished CPython with the GIL: others have few wheels."""
    try:
        lines = call([python, "-I", "-S", "-c", _ASK], deactivated(), timeout=20).lines
    except OSError:
        return None
    kind = "final cpython gil" if must_be_ordinary else r"\w+ \w+ (gil|free)"
    match = re.search(rf"^([\d.]+) {kind}$", "\n".join(lines), re.MULTILINE)
    return match[1] if match else None
