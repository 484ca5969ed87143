"""Turn the arguments of `Environment.launch` into options, and load the features that they ask for."""

from __future__ import annotations

from typing import Any

from ..pool.options import LaunchOptions


def launch_options(
    self: Any, additional_activate_commands: Any, context_vars: Any, **others: Any
) -> LaunchOptions:
    """It takes all the arguments by name, and `self` is the environment."""
    features: list[Any] = []
    if variables := tuple(context_vars):
        from ..features.context.variables import ContextVariables

        features.append(ContextVariables(variables))
    if others["cluster"] is not None:
        others["pool_class"] = "wetlands_runtime.cluster:ClusterPool"
    options = LaunchOptions(additional_activate_commands or None, features=tuple(features), **others)
    if options.in_process and not self.installation.is_host:
        raise ValueError(
            f"launch: environment {self.name!r} has an interpreter of its own, so it cannot run "
            "in_process. Use manager.main_environment."
        )
    return options
