"""The child process that solves and installs conda packages with rattler.

What it prints is the build's progress and, on failure, the explanation that the user reads.
"""

from __future__ import annotations

import asyncio
import os
import subprocess
from pathlib import Path
from typing import Any, NoReturn

import rattler
from rattler.exceptions import SolverError

from ..commands import SYSTEM, shell
from ..errors import ProvisionError
from ..prefix import Prefix
from .activation import activated


def main(job: dict[str, Any]) -> NoReturn:
    status = 0
    try:
        asyncio.run(_install(job))
    except Exception as error:
        print(f"{type(error).__name__}: {error}")
        status = 1
    os._exit(status)  # rattler's threads can crash an interpreter that is shutting down


class _Progress(rattler.InstallerReporter):  # type: ignore[misc]
    """A reporter that prints a line for each package."""

    def __init__(self) -> None:
        self._names: dict[int, str] = {}

    def on_populate_cache_start(self, operation: int, package_name: str) -> int:
        self._names[operation] = package_name
        return operation

    def on_download_start(self, cache_entry: int) -> int:
        print(f"Downloading {self._names[cache_entry]}\n", end="")
        return cache_entry

    def on_link_start(self, operation: int, package_name: str) -> int:
        print(f"+ {package_name}\n", end="")  # one write, as several threads report
        return operation


async def _install(job: dict[str, Any]) -> None:
    client = rattler.Client.default_client()
    gateway = rattler.Gateway(client=client)
    channels = [_channel(name) for name in job["channels"]]
    files = Path(job["earlier"]).glob("conda-meta/*.json") if job["earlier"] else ()
    records = await rattler.solve(
        channels,
        [_spec(*parts) for parts in job["whole"]],
        gateway=gateway,
        locked_packages=[rattler.PrefixRecord.from_path(file) for file in files],
        virtual_packages=rattler.VirtualPackage.detect(rattler.VirtualPackageOverrides.from_env()),
    )
    for parts in job["alone"]:
        record = await _best_alone(gateway, channels, parts, records)
        records = [other for other in records if other.name != record.name] + [record]
    print(f"Solved: {len(records)} packages, {sum(record.size or 0 for record in records) / 1e6:,.0f} MB")
    prefix = Path(job["prefix"])
    present = {file.stem for file in prefix.glob("conda-meta/*.json")}
    await rattler.install(records, prefix, client=client, execute_link_scripts=False, reporter=_Progress())
    for record in rattler.PackageRecord.sort_topologically(records):
        if f"{record.name.normalized}-{record.version}-{record.build}" not in present:
            _run_post_link(prefix, record)


def _run_post_link(prefix: Path, record: Any) -> None:
    """Finish a package as conda would. Rattler's way puts the prefix in shell text, and hides failure."""
    name = record.name.normalized
    is_windows = SYSTEM == "windows"
    script = prefix / (f"Scripts/.{name}-post-link.bat" if is_windows else f"bin/.{name}-post-link.sh")
    if script.is_file():
        print(f"Running the post-link script of {name}")
        facts = {
            "PKG_NAME": name,
            "PKG_VERSION": str(record.version),
            "PKG_BUILDNUM": str(record.build_number),
        }
        environ = activated(Prefix.at(prefix), {"PREFIX": str(prefix), "_SCRIPT": str(script), **facts})
        command = 'cmd /d /s /c ""%_SCRIPT%""' if is_windows else shell(['. "$_SCRIPT"'])
        if status := subprocess.call(command, env=environ, cwd=prefix):
            raise ProvisionError(f"the post-link script of {name} ended with exit status {status}.")


def _channel(name: str) -> Any:
    alias = os.environ.get("CONDA_CHANNEL_ALIAS")
    config = rattler.ChannelConfig(alias.rstrip("/") + "/") if alias else rattler.ChannelConfig()
    return rattler.Channel("main" if name == "defaults" else name, config)


def _spec(channel: str | None, name: str, constraint: str) -> Any:
    source = f"{_channel(channel).base_url.rstrip('/')}::" if channel else ""
    return rattler.MatchSpec(source + name + constraint)


async def _best_alone(gateway: Any, channels: list[Any], parts: list[Any], solved: list[Any]) -> Any:
    """The package to install without its dependencies: the newest that suits what is being installed."""
    channel, name, constraint = parts
    spec = rattler.MatchSpec(name + constraint)
    chosen = {record.name.normalized: record for record in solved}

    def rank(record: Any) -> tuple[Any, ...]:
        needs = [(need, chosen.get(need.name.normalized)) for need in map(rattler.MatchSpec, record.depends)]
        return all(need.matches(have) for need, have in needs if have), record.version, record.build_number

    for source in [_channel(channel)] if channel else channels:
        subdirs = await gateway.query([source], [rattler.Subdir.current(), "noarch"], [spec], recursive=False)
        if found := [record for subdir in subdirs for record in subdir if spec.matches(record)]:
            return max(found, key=rank)
    raise SolverError(f"no channel has {name}{constraint}. Check its name and version, and the channels.")
