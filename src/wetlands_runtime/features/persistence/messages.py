"""What this feature adds to the protocol."""

from __future__ import annotations

from typing import NamedTuple


class Leave(NamedTuple):
    """An order to let go of this host, and to wait so many seconds for the next. From the host."""

    seconds: float

    @property
    def taker(self) -> str:
        return f"{__package__}.connection:change_host"
