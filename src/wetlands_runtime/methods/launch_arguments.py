"""Turn the arguments of `Environment.launch` into options, and load the features that they ask for."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..pool.options import LaunchOptions


def launch_options(
    root: Path | None,
    self: Any,
    additional_activate_commands: Any,
    context_vars: Any,
    persistent: Any,
    **others: Any,
) -> LaunchOptions:
    """It takes the environment's root, and then all the arguments by name. `self` is the environment."""
    features: list[Any] = []
    if variables := tuple(context_vars):
        from ..features.context.variables import ContextVariables

        features.append(ContextVariables(variables))
    if _is_on("reload", others):
        from ..features.reloading.reloading import Reloading

        if others["in_process"]:
            raise ValueError(
                "launch: reload replaces worker processes, and in_process has none. Leave out one of the two."
            )
        features.append(Reloading())
        others["follows_edits"] = True
    if _is_on("post_mortem", others):
        from ..features.debugging.post_mortem import PostMortem

        features.append(PostMortem())
    if persistent is not False and persistent is not None:
        from ..features.persistence.option import persistence

        features.append(persistence(persistent, self.name, root, others))
    if others["cluster"] is not None:
        others["pool_class"] = "wetlands_runtime.cluster:ClusterPool"
    options = LaunchOptions(additional_activate_commands or None, features=tuple(features), **others)
    if options.in_process and not self.installation.is_host:
        raise ValueError(
            f"launch: environment {self.name!r} has an interpreter of its own, so it cannot run "
            "in_process. Use manager.main_environment."
        )
    return options


def _is_on(name: str, arguments: dict[str, Any]) -> bool:
    """Take a switch out of the arguments."""
    if not isinstance(value := arguments.pop(name), bool):
        raise ValueError(f"launch: {name} is {value!r}. It must be True or False.")
    return value
