"""What is where in an installed environment, judged from its files alone: nothing is started."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

from .errors import ProvisionError

_WINDOWS = sys.platform == "win32"
_PYTHONS = ("Scripts/python.exe", "python.exe") if _WINDOWS else ("bin/python", "bin/python3")
_CONDA_ON_WINDOWS = ("Library/mingw-w64/bin", "Library/usr/bin", "Library/bin", "Scripts", "bin")
_MSYS2_KINDS = ("ucrt64", "clang64", "mingw64", "clangarm64")  # conda takes the first that a prefix has


def is_embedded() -> bool:
    """Whether the host's Python is a part of an application, so that `sys.executable` is no plain Python."""
    name = os.path.basename(sys.executable or "")
    return not re.fullmatch(r"(python|pypy)w?[\d.]*(t|d|m|_d)?(\.exe)?", name, re.IGNORECASE)


class Prefix(NamedTuple):
    """The folder of an installed environment, and its interpreter."""

    path: Path
    python: Path  # never resolved: a venv's python is a link, and only the link knows the venv

    @classmethod
    def host(cls) -> Prefix:
        python = Path(sys.executable or "")
        # 3D Slicer's PythonSlicer is a launcher that can stand for Python. QGIS's is the application itself.
        if not python.name.lower().startswith(("python", "pypy")) and not getattr(sys, "frozen", False):
            names = ("bin/python{}.{}".format(*sys.version_info), *_PYTHONS)
            python = next(filter(os.path.isfile, (Path(sys.prefix, name) for name in names)), python)
        return cls(Path(sys.prefix), python)

    @classmethod
    def at(cls, path: Path) -> Prefix:
        """The prefix at `path`, whether or not its interpreter is there."""
        pythons = [path / name for name in _PYTHONS]
        return cls(path, next(filter(os.path.lexists, pythons), pythons[0]))

    @property
    def is_conda(self) -> bool:
        return (self.path / "conda-meta").is_dir()

    @property
    def is_venv(self) -> bool:
        return (self.path / "pyvenv.cfg").is_file()

    @property
    def is_host(self) -> bool:
        return self.path.resolve() == Path(sys.prefix).resolve()

    @property
    def pixi_workspace(self) -> Path | None:
        return self.path.parents[2] if self.path.parts[-3:-1] == (".pixi", "envs") else None

    @property
    def site_folders(self) -> set[Path]:
        pattern = "Lib/site-packages" if _WINDOWS else "lib/python*/site-packages"
        return {site.resolve() for site in self.path.glob(pattern)}  # conda links python3.1 to python3.1x

    @property
    def program_folders(self) -> list[Path]:
        if _WINDOWS and self.is_conda:
            msys2 = [
                f"Library/{kind}/bin" for kind in _MSYS2_KINDS if (self.path / "Library" / kind).is_dir()
            ]
            return [self.path / name for name in ("", *msys2[:1], *_CONDA_ON_WINDOWS)]
        return [self.python.parent]


def locate(given: str | os.PathLike[str]) -> Prefix:
    """The environment that a user means: a prefix, its python, or a Pixi workspace or its manifest."""
    path = Path(os.path.abspath(os.path.expanduser(given)))
    if not os.path.lexists(path):
        raise ProvisionError(f"{path} does not exist. Give an environment's folder or its python executable.")
    if path.name in ("pixi.toml", "pyproject.toml"):
        path = path.parent
    if path.is_dir():
        prefix = _in_folder(path)
    else:
        prefix = Prefix(path.parents[1] if path.parent.name in ("bin", "Scripts") else path.parent, path)
    real = Path(os.path.realpath(prefix.python))
    if not real.exists():
        raise ProvisionError(f"{prefix.python} points to {real}, which is gone. Rebuild that environment.")
    if not os.access(real, os.X_OK):
        raise ProvisionError(
            f"{prefix.python} is not an executable. To build from a dependency file, use create()."
        )
    if old := re.fullmatch(r"python(2\.\d|3\.[0-7])m?", real.name):
        raise ProvisionError(f"{path} has Python {old[1]}. Workers need Python 3.8 or later.")
    return prefix


def _in_folder(folder: Path) -> Prefix:
    pixi = folder / ".pixi" / "envs"
    for path in (folder, pixi / "default", folder / ".venv"):
        prefix = Prefix.at(path)
        if os.path.lexists(prefix.python):
            return prefix
    inside = sorted(str(path) for path in (*pixi.glob("*"), *folder.glob("envs/*")) if path.is_dir())
    if inside:
        remedy = f"Give one of the environments inside it, which must have Python: {', '.join(inside)}."
    elif (folder / "pixi.toml").exists():
        remedy = "Run `pixi install` there first."
    else:
        remedy = (
            "Give a venv, a conda prefix with Python, an installed Pixi workspace or a python executable."
        )
    raise ProvisionError(f"{folder} has no {_PYTHONS[0]}. {remedy}")
