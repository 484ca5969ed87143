"""The pytest plugin that skips, on Windows, the tests that cannot run there. All others run.

A key is the start of a test's name, or the end of a file's path.
A test can have a `skipif` of its own instead.
"""

import ctypes
import os
import sys

import pytest

from .tiers import needs_of_test

POSIX_BY_NATURE = {
    "Windows has no fork": ["test_fork.py", "test_a_task_may_start_its_own_process_pool[fork"],
    "it sends or ignores POSIX signals": [
        "test_interrupts.py",
        "test_a_host_that_ignores_sigchld",
        "test_a_dead_worker_fails_only_its_own_task_and_says_why[signal",
        "test_ctrl_c_stops_a_build",
    ],
    "it sets a POSIX resource limit": [
        "test_thousands_of_results_are_kept",
        "test_a_full_disk_gives_the_bytes",
    ],
    "it looks at POSIX owners or modes": ["test_data_is_owner_only", "test_a_file_of_another_user"],
    "it reads mappings in /proc": [
        "test_the_search_for_leftovers_finds_each_kind",
        "test_big_arrays_stay_off_the_scheduler_and_use_shared_memory",
        "test_idle_segments_are_given_back_on_both_sides",
        "test_a_shared_array_is_freed_in_every_process",
    ],
    "it needs a pipe that does not block": ["test_a_stream_that_would_block"],
    "Windows lets nobody delete, rename or cut a mapped file": [
        "test_a_result_goes_by_reference_too_unless_its_file_has_gone",
        "test_a_memmap_whose_name_has_passed_on",
        "test_a_file_that_changes_on_the_way",
        "test_a_broken_strategy_is_caught[SharesMemory",
        "test_a_broken_strategy_is_caught[SpoilsOnCleanup",
        "test_without_proc_a_memmap_is_trusted",
    ],
    "Windows commits all of a copy-on-write view": ["test_a_file_larger_than_memory_is_not_read"],
    "its scripts and folders are those of a POSIX system": [
        "test_workers_of_a_conda_prefix_run_after",
        "test_a_pixi_workspace_loads_with",
        "test_the_hosts_activation_is_undone",
        "test_a_failing_activation_command",
        "test_what_cannot_be_loaded_is_refused",
        "test_a_server_left_by",
        "test_a_plain_version_passes_over_a_free_threaded_interpreter",
        "test_install_commands_run_activated",
        "test_execute_commands_returns_a_popen",
        "test_a_pip_from_elsewhere_on_the_path",
        "test_what_a_command_removed",
        "test_a_failed_build_leaves_the_old_one_working_and_nothing_else[command",
        "test_install_keeps_earlier_versions",
        "test_an_export_rebuilds_the_same_versions",
        "test_launch_options_hold_on_each_node",
        "test_a_running_command_keeps_its_build",
    ],
}
NOT_UNDER_WINE = {
    "Wine counts no handles": ["test_a_broken_strategy_is_caught[LeavesDescriptors"],
    "Wine has no PowerShell": [
        "test_the_released_examples_run[c475e0c/examples/environments",
        "test_the_released_examples_run[b9f6043/examples/environments",
        "test_the_examples_run[docs/concepts/environments",
    ],
    "it needs another Python than 3.9 and 3.11": [
        "test_outputs.py",
        "test_scenarios.py",
        "test_pythons.py",
        "test_the_oldest_numpy",
        "tests/test_installation.py",
        "test_the_pipeline_labels",
        "test_the_oldest_and_the_newest_pythons_take",
        "test_lazy_imports_and_deferred",
        "test_a_worker_runs_on_python_3_8",
        "test_an_interpreter_is_found_under_pyenv",
    ],
}


def is_wine():
    return sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version")


def pytest_configure():
    if is_wine():
        # A python.exe made with MinGW leaves this unsaid, and then a dup2 does not reach child processes.
        ctypes.cdll.ucrtbase._set_app_type(1)  # a console program
        # Linux's paths have no drive, and so lead nowhere once a test has changed directory
        for name, value in os.environ.items():
            if ("CERT" in name or "_CA_" in name) and value.startswith("/"):
                os.environ[name] = os.path.abspath(value)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    with pytest.MonkeyPatch.context() as patch:
        if is_wine() and "cluster" in needs_of_test(item):
            patch.setenv("PYTHONPATH", os.path.join(os.path.dirname(__file__), "wine"))
        return (yield)


def pytest_collection_modifyitems(items):
    if sys.platform == "win32":
        for reason, keys in {**POSIX_BY_NATURE, **(NOT_UNDER_WINE if is_wine() else {})}.items():
            for item in items:
                if item.path.as_posix().endswith(tuple(keys)) or item.name.startswith(tuple(keys)):
                    item.add_marker(pytest.mark.skipif(True, reason=reason))
