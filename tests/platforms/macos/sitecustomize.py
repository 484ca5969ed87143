"""Make psutil answer as on macOS: no variables of the system's programs, and SystemError for some processes."""

import os

import psutil

_environ = psutil.Process.environ


def environ(process):
    if process.pid in (1, os.getppid()):
        raise SystemError("<built-in function proc_environ> returned a result with an exception set")
    return {} if process.exe().startswith(("/bin/", "/usr/bin/")) else _environ(process)


psutil.Process.environ = environ
