"""Whether a file is this user's, on file systems that say so in their own way too."""

from __future__ import annotations

import contextlib
import os
import sys
import tempfile

from ...errors import TransferError

_owner_by_device: dict[int, int] = {}


def is_ours(path: str, status: os.stat_result) -> bool:
    """Whether the file has the owner that this user's files get there.

    NFS that squashes users, an SMB share and a FAT disk all put another owner on what we make. Windows
    keeps a temporary folder for each user instead.
    """
    if sys.platform == "win32" or status.st_uid == os.geteuid():
        return True
    if status.st_dev not in _owner_by_device:
        with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=os.path.dirname(path)) as trial:
            made = os.fstat(trial.fileno())
            _owner_by_device[made.st_dev] = made.st_uid
    return status.st_uid == _owner_by_device.get(status.st_dev)


def check_owner(path: str, status: os.stat_result) -> None:
    """Refuse to load a temporary file that another user put in the place of ours."""
    if not is_ours(path, status):
        raise TransferError(
            f"{path} belongs to another user, so it was not loaded. "
            "Use a directory that other users cannot rename things in."
        )
