"""On Windows, which has no signal for it, a named event has a worker write its stacks to standard error.

A thread waits for the event. It needs the GIL, so it cannot answer while native code holds that.
"""

from __future__ import annotations

import sys

if sys.platform == "win32":
    import _thread
    import _winapi
    import ctypes
    import faulthandler

    _kernel = ctypes.WinDLL("kernel32")
    _kernel.CreateEventW.restype = ctypes.c_void_p

    def _event_of(pid: int) -> int:
        return int(_kernel.CreateEventW(None, False, False, f"Local\\wetlands-stacks-{pid}") or 0)

    def listen(stderr: int) -> None:
        def serve(event: int) -> None:
            _winapi.WaitForSingleObject(event, _winapi.INFINITE)
            faulthandler.dump_traceback(stderr)

        if event := _event_of(_kernel.GetCurrentProcessId()):
            _thread.start_new_thread(serve, (event,))

    def ask(pid: int) -> None:
        if event := _event_of(pid):
            _kernel.SetEvent(ctypes.c_void_p(event))
            _winapi.CloseHandle(event)
