"""Make psutil answer as on macOS: no variables for system programs, and at times a SystemError."""

import os

import psutil

_environ = psutil.Process.environ


def environ(process):
    if process.pid in (1, os.getppid()):
        raise SystemError("<built-in function proc_environ> returned a result with an exception set")
    return {} if process.exe().startswith(("/bin/", "/usr/bin/")) else _environ(process)


psutil.Process.environ = environ
