"""Make the job that runs a script."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ...calls.options import CallOptions, PoolSource
from ...calls.target import ModulePath, Target, locate
from ...pool.control import JobControl
from ...pool.job import Job


class ScriptJob(Job):
    """A job that runs a file as a program."""

    in_worker = f"{__package__}.worker:run"


def script_job(source: PoolSource, script_path: ModulePath, args: Any, run_name: str) -> JobControl[Any]:
    if not isinstance(run_name, str):
        raise TypeError(f'run_name is {run_name!r}. Give a module\'s name, such as "__main__".')
    path = locate(Path(script_path))
    words = [str(word) for word in (args if isinstance(args, (tuple, list)) else [args])]
    return CallOptions(source, Target(os.path.basename(path), path, run_name)).job(words, kind=ScriptJob)
