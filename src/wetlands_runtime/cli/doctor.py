"""`doctor`: what works on this machine, found by trying it, with advice for what does not.

Each check prints its section and adds to the advice. Only a strategy or tool that should work and
does not makes the exit status 1.
"""

from __future__ import annotations

import importlib.util
import os
import platform
import re
import shutil
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import psutil

from wetlands_transfer import TransferError, __version__, registry
from wetlands_transfer.engine import backend_name, current_table, describe_native, limits, scratch

from ..features.persistence.option import obstacle
from ..features.persistence.stopping import waiting_in
from ..provision.recipes.recipe import python_range
from ..provision.tools import interpreters, uv
from .text import format_size, print_table

_ROOMY = 2 << 30  # a gigabyte image there and back
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/shmem_enabled")
_KINDS = {
    "memfd": "unnamed, so no crash can leave any behind, and the size of /dev/shm does not limit it",
    "named": "named, so if all processes crash at once, `wetlands-transfer clean` frees it",
    "none": "does not work",
}


class _Findings:
    """The advice so far, and whether anything is broken."""

    def __init__(self) -> None:
        self.advice: list[str] = []
        self.is_healthy = True

    def fault(self, advice: str) -> None:
        self.is_healthy = False
        self.advice.append(advice)


def examine(root: Path) -> int:
    findings = _Findings()
    print(f"wetlands-transfer {__version__} on {platform.platform()}")
    print(f"Python {interpreters.host_version()} at {sys.executable}, NumPy {np.__version__}")
    _section("Strategies", _strategies(findings))
    backend = _backend(findings)
    memory = [("kind", _KINDS[backend]), ("huge pages", _huge_pages(findings)), *_native(findings)]
    _section("Shared memory", memory)
    _section("Free space", _space(root, backend, findings))
    _section("Tools", _tools(findings))
    _section("Pythons for environments", _interpreters(findings))
    print(f"\nPersistent workers\n  {_persistent_workers(root, findings)}")
    print("\nAdvice")
    print("\n".join(f"  - {line}" for line in findings.advice) or "  Nothing is missing.")
    return 0 if findings.is_healthy else 1


def _section(title: str, rows: list[tuple[str, str]]) -> None:
    print(f"\n{title}")
    print_table(rows, indent="  ")


def _strategies(findings: _Findings) -> list[tuple[str, str]]:
    rows = []
    for name in current_table(registry).entries:
        try:
            rows.append((name, _try_strategy(name)))
        except Exception as error:  # a plugin can raise anything
            rows.append((name, "does not work"))
            findings.fault(f"The strategy {name!r} failed: {error}")
    return rows


def _try_strategy(name: str) -> str:
    image = np.arange(512 * 512, dtype=np.uint16).reshape(512, 512)
    strategy = registry.get_strategy_by_name(name)
    if not strategy.supports(image):
        return "loads, but was not tried, because it does not carry an ordinary image"
    handle = strategy.prepare(image)
    try:
        if not np.array_equal(strategy.finalize(handle.payload), image):
            raise TransferError("an array came back changed. Do not use this strategy, and tell its author.")
    finally:
        strategy.cleanup_transfer(handle)
    return "works"


def _backend(findings: _Findings) -> str:
    try:
        return backend_name()
    except TransferError as error:
        findings.fault(str(error))
        return "none"


def _huge_pages(findings: _Findings) -> str:
    try:
        setting = re.findall(r"\[(\w+)\]", _HUGE_PAGES.read_text())[0]
    except (OSError, IndexError):
        return "no, this system has none for shared memory"
    can_collapse = [*map(int, re.findall(r"\d+", platform.release())[:2])] >= [6, 1]
    if setting in ("always", "within_size", "force") or (can_collapse and setting != "deny"):
        return "yes, which makes the first large transfer faster"
    findings.advice.append(
        "Without huge pages, the first large transfer is slower. An administrator can turn them on by "
        f"writing 'within_size' to {_HUGE_PAGES}, which now says {setting!r}."
    )
    return "no, they are turned off"


def _native(findings: _Findings) -> list[tuple[str, str]]:
    rows = describe_native()
    if sys.platform == "linux" and any("not built" in text for _, text in rows):
        findings.advice.append(
            "Large transfers are faster with the native part, a small C library. To get it, install the "
            "manylinux wheel, or install a C compiler and then install wetlands-transfer from source again."
        )
    return rows


def _space(root: Path, backend: str, findings: _Findings) -> list[tuple[str, str]]:
    memory = limits.available_memory() or psutil.virtual_memory().available
    rows = [("memory", format_size(memory))]
    if memory < _ROOMY:
        findings.advice.append('Less than 2 GiB of memory is free. Send large arrays with transfer="file".')
    places = [
        ("temporary files", Path(scratch.default_directory()), f"Set {scratch.DIRECTORY_VARIABLE}"),
        ("environments", root, "Set WETLANDS_ROOT"),
    ]
    if backend == "named" and sys.platform == "linux":
        places.append(("named segments", Path("/dev/shm"), ""))
    for what, folder, remedy in places:
        existing = next(path for path in (folder, *folder.parents) if path.exists())
        free = shutil.disk_usage(existing).free
        rows.append((what, f"{format_size(free)} in {folder}"))
        remedy = f"{remedy} to another folder." if remedy else "Enlarge it (in Docker, with --shm-size)."
        if not (existing.is_dir() and os.access(existing, os.W_OK)):
            findings.fault(f"{folder} cannot be written. {remedy}")
        elif free < _ROOMY:
            findings.advice.append(f"{folder} has less than 2 GiB free for {what}. {remedy}")
    return rows


def _tools(findings: _Findings) -> list[tuple[str, str]]:
    try:
        rows = [("uv", f"{metadata.version('uv')}, which builds environments, at {uv.executable()}")]
    except (ImportError, OSError):
        rows = [("uv", "missing")]
        findings.fault("No environment can be built without uv. Run: pip install --force-reinstall uv")
    for module, package, extra, use in (
        ("rattler", "py-rattler", "conda", "conda packages"),
        ("distributed", "distributed", "cluster", "Dask clusters"),
    ):
        if importlib.util.find_spec(module) is None:
            rows.append((package, f"not installed, and needed only for {use}"))
            findings.advice.append(f'If you need {use}, run: pip install "wetlands-transfer[{extra}]"')
        else:
            rows.append((package, f"{metadata.version(package)}, for {use}"))
    return rows


def _persistent_workers(root: Path, findings: _Findings) -> str:
    cause = obstacle(root)
    if cause:
        return f"not possible, because {cause}"
    names = [record.environment for record in waiting_in(root)]
    if not names:
        return "possible, and none is waiting"
    findings.advice.append(
        "Persistent workers keep their memory while they wait. `wetlands-transfer workers` lists them, "
        "and `wetlands-transfer workers stop --all` stops them."
    )
    return f"{len(names)} waiting, of {', '.join(sorted(set(names)))}"


def _interpreters(findings: _Findings) -> list[tuple[str, str]]:
    found = {os.path.realpath(sys.executable): interpreters.host_version()}
    found.update({str(path): version for version, path in interpreters.installed(python_range({}))})
    if len({version.rpartition(".")[0] for version in found.values()}) == 1:
        findings.advice.append(
            "There is one Python version here. uv downloads others on demand; to work offline, "
            "install them first with pyenv, conda or your system's packages."
        )
    rows = [(version, path) for path, version in found.items()]
    return sorted(rows, key=lambda row: [*map(int, row[0].split("."))])
