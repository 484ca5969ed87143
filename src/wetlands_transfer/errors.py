"""What the core raises."""

from __future__ import annotations


class TransferError(Exception):
    """A value cannot cross exactly. The message gives its place, the cause and a remedy."""


class NoSpaceError(TransferError):
    """Memory or disk has no room for a value. If `prepare` raises this, `fallback_when_full` is tried."""

    @classmethod
    def of(cls, where: str, needed: int, free: int, remedy: str) -> NoSpaceError:
        """Make the error for a place `where` that has `free` bytes of the `needed`. `remedy` ends it."""
        return cls(f"no room in {where}: {needed:,} bytes needed, {max(free, 0):,} bytes free. {remedy}")


class UnknownStrategyError(TransferError, KeyError, ValueError):
    """An error for a name that no strategy has. It is at once a failed look-up and a bad argument."""

    __str__ = Exception.__str__  # KeyError's would quote the message
