"""The child process that solves and installs conda packages with rattler.

What it prints is the build's progress and, on failure, the explanation that the user reads.
"""

from __future__ import annotations

import asyncio
import contextlib
import datetime
import functools
import json
import os
import subprocess
import threading
import time
from pathlib import Path
from typing import Any, NoReturn

import rattler
from rattler.exceptions import SolverError

from ..commands import SYSTEM, shell
from ..errors import ProvisionError
from ..prefix import Prefix
from ..secrets import hide, unexpanded
from . import conda_cache
from .activation import activated
from .host_variables import is_offline

_TELL_SECONDS = 0.1


def main(job: dict[str, Any]) -> NoReturn:
    status = 0
    try:
        asyncio.run(_install(job))
    except Exception as error:
        print(f"{type(error).__name__}: {error}")
        status = 1
    os._exit(status)  # rattler's threads can crash an interpreter that is shutting down


class _Reporter(rattler.InstallerReporter):  # type: ignore[misc]
    """A reporter that prints a line for each package, and the amounts that the host passes on."""

    def __init__(self, records: list[Any], missing: list[Any]) -> None:
        self._lock = threading.Lock()  # several threads report
        self._names: dict[int, str] = {}
        self._sizes = {record.name.normalized: record.size or 0 for record in records}
        self._downloaded = {record.name.normalized: 0 for record in missing}
        self._unfinished = set(self._downloaded)
        self._linked = 0
        self._last_told = 0.0

    def on_populate_cache_start(self, operation: int, package_name: str) -> int:
        self._names[operation] = package_name
        return operation

    def on_download_start(self, cache_entry: int) -> int:
        print(f"Downloading {self._names[cache_entry]}\n", end="")
        return cache_entry

    def on_download_progress(self, download_idx: int, progress: int, total: int | None) -> None:
        name = self._names[download_idx]
        with self._lock:
            self._sizes[name] = max(total or self._sizes[name], progress)
            self._downloaded[name] = progress
            self._unfinished.add(name)
            if time.monotonic() > self._last_told + _TELL_SECONDS:
                self._tell_downloads()

    def on_populate_cache_complete(self, cache_entry: int) -> None:
        name = self._names[cache_entry]
        with self._lock:
            if name in self._unfinished:
                self._downloaded[name] = self._sizes[name]
                self._unfinished.remove(name)
                self._tell_downloads()

    def on_link_start(self, operation: int, package_name: str) -> int:
        print(f"+ {package_name}\n", end="")
        return operation

    def on_link_complete(self, index: int) -> None:
        with self._lock:
            self._linked += 1
            if not self._unfinished:  # one bar at a time
                self._tell("copying packages", self._linked, len(self._sizes))

    def _tell_downloads(self) -> None:
        total = sum(self._sizes[name] for name in self._downloaded)
        self._tell("downloading", sum(self._downloaded.values()), total)

    def _tell(self, message: str, current: int, maximum: int) -> None:
        self._last_told = time.monotonic()
        if maximum:
            print(f"amount: {current} {maximum} {message}\n", end="")


async def _install(job: dict[str, Any]) -> None:
    client = conda_cache.offline_client() if is_offline() else rattler.Client.default_client()
    cache = conda_cache.package_cache()
    cached = await cache.index()
    locked, from_pypi = _locked(job["lock"]) if "lock" in job else ([], [])
    records = locked
    if "lock" not in job or job["whole"] or job["alone"]:
        records = await _solve_here(job, client, cached, locked)
    prefix = Path(job["prefix"])
    present = {file.stem for file in prefix.glob("conda-meta/*.json")}
    new = [record for record in records if _stem(record) not in present]
    missing = [r for r in new if not conda_cache.is_local(r) and not cached.contains_record(r)]
    if missing and is_offline():
        names = ", ".join(sorted(map(_stem, missing)))
        raise ProvisionError(f"these packages are not in the cache: {names}. {conda_cache.OFFLINE_REMEDY}")
    for record in filter(conda_cache.is_local, new):
        conda_cache.reread(record, is_pinned=any(record.url == each.url for each in locked))
    print(f"Solved: {len(records)} packages, {sum(record.size or 0 for record in records) / 1e6:,.0f} MB")
    await rattler.install(
        records,
        prefix,
        client=client,
        execute_link_scripts=False,
        reporter=_Reporter(new, missing),
        package_cache=cache,
        # A hard link would let a script or a command change the cache, and through it every other build.
        config=rattler.Config.from_toml("allow-hard-links = false"),
    )
    for record in rattler.PackageRecord.sort_topologically(records):
        if _stem(record) not in present:
            _hide_secrets(prefix / "conda-meta" / f"{_stem(record)}.json")
            _run_post_link(prefix, record)
    Path(job["answer"]).write_text(json.dumps(from_pypi))


def _stem(record: Any) -> str:
    return f"{record.name.normalized}-{record.version}-{record.build}"


async def _solve_here(job: dict[str, Any], client: Any, cached: Any, locked: list[Any]) -> list[Any]:
    """Solve with the channels, or offline with what this machine has of them."""
    own = list(dict.fromkeys(record.url.rsplit("/", 2)[0] for record in locked))
    channels = [_channel(name) for name in job["channels"] + own]
    if not is_offline():
        return await _solve(job, rattler.Gateway(client=client), channels, locked)
    only_cache = rattler.SourceConfig(cache_action="force-cache-only")
    gateway = rattler.Gateway(client=client, default_config=only_cache)
    with contextlib.suppress(SolverError):
        sources = [conda_cache.OfflineChannel(channel, gateway, cached) for channel in channels]
        return await _solve(job, gateway, sources, locked)
    sources = [conda_cache.OfflineChannel(channel, gateway, None) for channel in channels]
    try:
        return await _solve(job, gateway, sources, locked)  # to learn which packages are missing
    except SolverError as error:
        unknown = "".join(source.gaps() for source in sources)
        raise SolverError(f"{error}{unknown}\n{conda_cache.OFFLINE_REMEDY}") from None


async def _solve(job: dict[str, Any], gateway: Any, channels: list[Any], locked: list[Any]) -> list[Any]:
    """The records to install. Those that are `locked` stay, but for the packages that the job names."""
    named = {name for _, _, name, _ in job["whole"]}
    kept = [record for record in locked if record.name.normalized not in named]
    files = Path(job["earlier"]).glob("conda-meta/*.json") if job["earlier"] else ()
    solve = functools.partial(
        rattler.solve,
        channels,
        gateway=gateway,
        locked_packages=[rattler.PrefixRecord.from_path(file) for file in files],
        pinned_packages=kept,
        virtual_packages=_virtual_packages(job["virtual_packages"]),
        channel_priority=rattler.ChannelPriority[job["priority"].title()],
        strategy=job["strategy"],
        exclude_newer=job["cutoff"] and datetime.datetime.fromisoformat(job["cutoff"]),
        timestamp_policy="allow-missing",
    )
    specs = [
        rattler.MatchSpec(job["python"]),
        *(_spec(*parts) for parts in job["whole"]),
        *(r.name.normalized for r in kept),
    ]
    constraints = [_spec(*parts) for parts in job["constraints"]]
    try:
        if job["solved_with"]:
            group = await solve(
                [*specs, *(_spec(*parts) for parts in job["solved_with"])], constraints=constraints
            )
            constraints = [f"{each.name.normalized} =={each.version} {each.build}" for each in group]
        records = await solve(specs, constraints=constraints)
    except SolverError as error:
        if job["priority"] == "strict" and len(channels) > 1:
            hint = (
                "Each package comes only from the first channel that has it. Try channel_priority: flexible."
            )
            raise SolverError(f"{error}\n{hint}") from None
        raise
    for parts in job["alone"]:
        record = await _best_alone(gateway, channels, parts, records)
        records = [other for other in records if other.name != record.name] + [record]
    return list(records)


def _locked(lock: dict[str, Any]) -> tuple[list[Any], list[dict[str, Any]]]:
    """The conda records and the PyPI packages that a pixi.lock pins for this machine."""
    environment = rattler.LockFile.from_path(lock["copy"]).environment(lock["environment"])
    platforms = environment.platforms() if environment else []
    here = str(rattler.Subdir.current())
    machine = _machine()
    needs = {
        p: [each.lstrip("_").split("=") for each in p.virtual_packages]
        for p in platforms
        if str(p.subdir) == here
    }
    if not needs:
        raise ProvisionError(
            f"{lock['path']} pins the environment {lock['environment']!r} for "
            f"{', '.join(p.name for p in platforms) or 'no platform'}, and this machine is {here}. "
            "Add that to the workspace's platforms, and run `pixi lock`."
        )
    suited = (p for p in needs if all(_has(machine, *need[:2]) for need in needs[p] if need[0] != "archspec"))
    packages = environment.packages(next(suited, next(iter(needs))))
    records, from_pypi = [], []
    for package in packages or []:
        if isinstance(package, rattler.PypiLockedPackage):
            digest = None
            with contextlib.suppress(AttributeError):  # how rattler says that there is none
                digest = package.hashes.sha256
            from_pypi.append(
                {"name": package.name, "location": package.location, "sha256": digest and digest.hex()}
            )
        elif isinstance(package, rattler.CondaLockedSourcePackage):
            raise ProvisionError(
                f"{lock['path']}: {package.name} is built from source, which only Pixi can do. "
                "Install the workspace with Pixi, and load() it."
            )
        else:
            records.append(package.repo_data_record())
    if not any(record.name.normalized == "python" for record in records):
        raise ProvisionError(f"{lock['path']} pins no Python for workers to run on. Run `pixi add python`.")
    return records, from_pypi


def _machine() -> dict[str, Any]:
    found = rattler.VirtualPackage.detect(rattler.VirtualPackageOverrides.from_env())
    return {each.name.normalized.lstrip("_"): each for each in (package.into_generic() for package in found)}


def _has(machine: dict[str, Any], name: str, version: str = "0") -> bool:
    return name in machine and bool(machine[name].version >= rattler.Version(version))


def _virtual_packages(assumed: dict[str, str]) -> list[Any]:
    """What the solver takes the machine to be: as detected, but for what the recipe says to assume."""
    machine = _machine()
    for name, value in assumed.items():
        if f"CONDA_OVERRIDE_{name.upper()}" in os.environ or not (name in machine or name.startswith("cuda")):
            continue  # the user knows better, or it concerns another system
        version, build = ("1", value) if name == "archspec" else (str(value), "0")
        if not _has(machine, name, version):
            if not name.startswith("cuda"):
                raise ProvisionError(
                    f"the system requirements ask for {name} {version}, and this machine has "
                    f"{machine[name].version}. Lower them, or set CONDA_OVERRIDE_{name.upper()}."
                )
            print(f"warning: building for {name} {version}, which this machine does not have")
        machine[name] = rattler.GenericVirtualPackage(
            rattler.PackageName(f"__{name}"), rattler.Version(version), rattler.BuildString(build)
        )
    return list(machine.values())


def _hide_secrets(file: Path) -> None:
    record = json.loads(file.read_bytes())
    origin = {key: record[key] for key in ("url", "channel") if key in record}
    if hide(unexpanded(origin)) != origin:
        file.write_text(json.dumps(record | hide(unexpanded(origin))))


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
        environ = activated(Prefix.at(prefix), {}) | {"PREFIX": str(prefix), "_SCRIPT": str(script), **facts}
        command = 'cmd /d /s /c ""%_SCRIPT%""' if is_windows else shell(['. "$_SCRIPT"'])
        if status := subprocess.call(command, env=environ, cwd=prefix):
            raise ProvisionError(f"the post-link script of {name} ended with exit status {status}.")


def _channel(name: str) -> Any:
    alias = os.environ.get("CONDA_CHANNEL_ALIAS")
    config = rattler.ChannelConfig(alias.rstrip("/") + "/") if alias else rattler.ChannelConfig()
    return rattler.Channel("main" if name == "defaults" else name, config)


def _spec(channel: str | None, subdir: str | None, name: str, constraint: str) -> Any:
    source = f"{_channel(channel).base_url.rstrip('/')}{f'/{subdir}' if subdir else ''}::" if channel else ""
    return rattler.MatchSpec(source + name + constraint)


async def _best_alone(gateway: Any, channels: list[Any], parts: list[Any], solved: list[Any]) -> Any:
    """The package to install without its dependencies: the newest that suits what is being installed."""
    channel, _, name, constraint = parts
    spec = rattler.MatchSpec(name + constraint)
    chosen = {record.name.normalized: record for record in solved}

    def rank(record: Any) -> tuple[Any, ...]:
        needs = [(need, chosen.get(need.name.normalized)) for need in map(rattler.MatchSpec, record.depends)]
        return all(need.matches(have) for need, have in needs if have), record.version, record.build_number

    for source in channels:
        if channel and getattr(source, "channel", source).base_url != _channel(channel).base_url:
            continue
        subdirs = await gateway.query([source], [rattler.Subdir.current(), "noarch"], [spec], recursive=False)
        if found := [record for subdir in subdirs for record in subdir if spec.matches(record)]:
            return max(found, key=rank)
    raise SolverError(f"no channel has {name}{constraint}. Check its name and version, and the channels.")
