"""A Windows job object, which holds a worker and all that it starts, and ends them if the host dies."""

from __future__ import annotations

import ctypes
import sys
import time

assert sys.platform == "win32"

CREATE_SUSPENDED = 0x4
_PATIENCE_SECONDS = 5.0
_ACCOUNTING, _EXTENDED_LIMITS = 1, 9  # classes of information about a job
_KILL_ON_CLOSE, _NO_CRASH_DIALOG = 0x2000, 0x400
_ASSIGN_AND_RESUME = 0x0901  # PROCESS_SUSPEND_RESUME | PROCESS_SET_QUOTA | PROCESS_TERMINATE
_KILLED = 0x40010004  # DBG_TERMINATE_PROCESS

_handle = ctypes.c_void_p
_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateJobObjectW.restype = _kernel.OpenProcess.restype = _handle


class _Limits(ctypes.Structure):
    """The JOBOBJECT_EXTENDED_LIMIT_INFORMATION of Windows, of which we set the flags."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", ctypes.c_uint32),
        ("working_set", ctypes.c_size_t * 2),
        ("processes", ctypes.c_uint32),
        ("affinity", ctypes.c_size_t),
        ("scheduling", ctypes.c_uint32 * 2),
        ("counters", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


def _checked(result: int | None) -> int:
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result


class WindowsJob:
    """The processes under one worker. None of them can leave it."""

    def __init__(self, pid: int) -> None:
        """Take in a process that was created suspended, so that it has no child yet, and let it run."""
        self._job = _handle(_checked(_kernel.CreateJobObjectW(None, None)))
        process = _handle()
        try:
            limits = _Limits(flags=_KILL_ON_CLOSE | _NO_CRASH_DIALOG)
            size = ctypes.sizeof(limits)
            _checked(_kernel.SetInformationJobObject(self._job, _EXTENDED_LIMITS, ctypes.byref(limits), size))
            process = _handle(_checked(_kernel.OpenProcess(_ASSIGN_AND_RESUME, False, pid)))
            _checked(_kernel.AssignProcessToJobObject(self._job, process))
            if status := ctypes.WinDLL("ntdll").NtResumeProcess(process):
                raise OSError(f"Windows would not resume it (status {status & 0xFFFFFFFF:#x})")
        except BaseException:
            _kernel.CloseHandle(self._job)
            raise
        finally:
            if process:
                _kernel.CloseHandle(process)

    def kill(self) -> None:
        _kernel.TerminateJobObject(self._job, _KILLED)

    def clear(self) -> None:
        """Kill what is left, and wait until it has gone. The job is of no more use."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self._count_active() and time.monotonic() < deadline:
            self.kill()
            time.sleep(0.005)
        _kernel.CloseHandle(self._job)

    def _count_active(self) -> int:
        counts = (ctypes.c_uint32 * 12)()  # JOBOBJECT_BASIC_ACCOUNTING_INFORMATION
        _kernel.QueryInformationJobObject(self._job, _ACCOUNTING, counts, ctypes.sizeof(counts), None)
        return int(counts[10])
