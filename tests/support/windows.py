"""The pytest plugin that skips, on Windows, the tests that cannot run there. All others run.

A key is the start of a test's name, or a file's name. A new test can have a `skipif` of its own instead.
"""

import ctypes
import sys

import pytest

POSIX_BY_NATURE = {
    "Windows has no fork": ["test_fork.py"],
    "it sends or ignores POSIX signals": [
        "test_interrupts.py",
        "test_a_host_that_ignores_sigchld",
    ],
    "it sets a POSIX resource limit": ["test_thousands_of_results_are_kept"],
    "it looks at POSIX owners or modes": ["test_data_is_owner_only", "test_a_file_of_another_user"],
    "it reads another process's mappings in /proc": [
        "test_idle_segments_are_given_back_on_both_sides",
        "test_a_shared_array_is_freed_in_every_process",
    ],
}
NOT_UNDER_WINE = {
    "it starts hundreds of workers, which takes Wine minutes": ["test_interrupts_at_each_line.py"],
}


def is_wine():
    return sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version")


def pytest_collection_modifyitems(items):
    if sys.platform == "win32":
        for reason, keys in {**POSIX_BY_NATURE, **(NOT_UNDER_WINE if is_wine() else {})}.items():
            for item in items:
                if item.path.name in keys or item.name.startswith(tuple(keys)):
                    item.add_marker(pytest.mark.skipif(True, reason=reason))
