"""Move values between Python processes: exactly, at memory speed, and with nothing left behind."""

from .errors import NoSpaceError, TransferError
from .memory.shared import shared_copy, shared_empty
from .strategy import ArgumentTransferStrategy, TransferHandle, TransferStrategy
from .strategy_registry import ArgumentTransferRegistry, registry
from .version import __version__ as __version__

__all__ = [
    "ArgumentTransferRegistry",
    "ArgumentTransferStrategy",
    "NoSpaceError",
    "TransferError",
    "TransferHandle",
    "TransferStrategy",
    "registry",
    "shared_copy",
    "shared_empty",
]
