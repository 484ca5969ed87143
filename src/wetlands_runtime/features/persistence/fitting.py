"""What a host must have in common with a waiting worker. The worker's own `sources` decide the rest.

Only digests are stored, since variables may hold passwords.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import os
import resource
import sys

from wetlands_transfer import __version__

from ...pool.options import LaunchOptions
from ...processes import spawning
from ...provision.installation import Installation

assert sys.platform != "win32"

# Shells, and Nextflow's wrapper script, set these by themselves. An adopted worker gets the new values.
CHANGING_VARIABLES = ("_", "PWD", "OLDPWD", "SHLVL", "COLUMNS", "LINES", "NXF_TASK_WORKDIR")
# The first two show in the variables. The number of workers and the way to choose one mean nothing to each.
_IGNORED_OPTIONS = ("worker_env", "activate_commands", "max_workers", "choose_worker", "features")
_LIMITS = sorted(name for name in dir(resource) if name.startswith("RLIMIT_"))
_NAMESPACES = ("mnt", "pid", "net", "ipc", "user")


def key(installation: Installation, options: LaunchOptions, variables: dict[str, str]) -> str:
    """A digest of all that decides how a new worker would begin, but for the state of files."""
    names = [field.name for field in dataclasses.fields(options) if field.name not in _IGNORED_OPTIONS]
    return _digest(
        (installation.name, str(installation.python), sys.version_info[:2], spawning.package_folders()),
        spawning.hosts_extra_path() if installation.is_host else None,
        [(name, getattr(options, name)) for name in names],
        [options.activate_commands, *(type(feature).__name__ for feature in options.features)],
        sorted(pair for pair in variables.items() if pair[0] not in CHANGING_VARIABLES),
        _inherited(),
    )


@functools.lru_cache(maxsize=1)
def code() -> str:
    """A digest of the state of the packages that a worker loads from its host."""
    files = []
    for package, parent in spawning.package_folders().items():
        for folder, folders, names in os.walk(os.path.join(parent, package)):
            folders[:] = [name for name in folders if name != "__pycache__"]
            for name in names:
                with contextlib.suppress(OSError):
                    status = os.stat(path := os.path.join(folder, name))
                    files.append((path, status.st_size, status.st_mtime_ns))
    return _digest(__version__, sorted(files))


def _inherited() -> list[object]:
    """What a child takes from this process besides its variables."""
    facts: list[object] = [os.getuid(), os.geteuid(), os.getegid(), sorted(os.getgroups()), _umask()]
    facts += [
        os.getpriority(os.PRIO_PROCESS, 0),
        *(resource.getrlimit(getattr(resource, n)) for n in _LIMITS),
    ]
    if sys.platform == "linux":
        facts.append(sorted(os.sched_getaffinity(0)))
        for namespace in _NAMESPACES:
            with contextlib.suppress(OSError):
                facts.append(os.readlink(f"/proc/self/ns/{namespace}"))
    return facts


def _umask() -> int:
    with contextlib.suppress(OSError, StopIteration), open("/proc/self/status", "rb") as status:
        return int(next(line for line in status if line.startswith(b"Umask:")).split()[1], 8)
    os.umask(mask := os.umask(0o077))  # the only other way to read it
    return mask


def _digest(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()
