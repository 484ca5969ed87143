"""The method of `Environment` that turns a function into a remote one."""

from __future__ import annotations

from ..calls.options import PoolSource


class FunctionMethods:
    """The base of `Environment` that makes remote functions."""

    _launcher: PoolSource
