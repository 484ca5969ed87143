"""The pytest plugin that sorts tests into tiers by what they need.

A test that needs nothing but one Python and the `test` dependency group is in the quick tier. Any other has
a `needs` marker, which it gets from its fixtures, from its file's imports, or else by hand. Nothing asks
what the machine has, so a test is in the same tier everywhere, and one that runs without its needs fails.

Starting workers takes most of the time. So of a test that has workers, only one set of parameters is quick.
"""

import ast
import collections
import os
import zlib

import pytest

NEEDS = {
    "pythons": "need other versions of Python",
    "index": "install packages from an index",
    "conda": "build conda environments",
    "cluster": "start a Dask cluster",
    "root": "need root on Linux",
    "torch": "need PyTorch",
    "qt": "need Qt",
    "browser": "build the manual and open it in Chromium",
    "compiler": "need the native part, and so a C compiler",
    "history": "need this repository's git history",
    "long": "take more than a few seconds each",
}
FIXTURES = {
    "old_env": ["pythons", "index"],
    "new_env": ["pythons", "index"],
    "bare_env": ["pythons"],
    "channels": ["pythons", "conda"],
    "shared_cluster": ["cluster"],
    "bare_scheduler": ["cluster"],
    "as_root": ["root"],
    "release_source": ["history"],
}
# The quick tier does not load a file that imports one of these at its top.
IMPORTS = {
    "torch": "torch",
    "trustme": "conda",
    "PySide6": "qt",
    "playwright": "browser",
    "distributed": "cluster",
    "support.clusters": "cluster",
}
LEFT_OUT = pytest.StashKey[set]()  # of (need, a test's id or a file's name)


def pytest_addoption(parser):
    parser.addoption(
        "--tier",
        choices=["quick", "rest", "all"],
        default="all",
        help="quick: the tests with no `needs`, less repeats; rest: the others; all: both (the default)",
    )
    parser.addoption(
        "--without",
        action="extend",
        type=lambda names: names.split(","),
        default=[],
        metavar="NEED,NEED",
        help="leave out the tests that have any of these `needs`",
    )
    parser.addoption(
        "--one-case",
        action="store_true",
        help="of each test with workers or needs, run only one set of parameters, always the same",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", f"needs(*names): not in the quick tier; any of {', '.join(NEEDS)}")
    config.stash[LEFT_OUT] = set()
    if config.option.tier == "quick":  # so that a missing marker shows on a well-stocked machine too
        os.environ.update(UV_OFFLINE="1", UV_PYTHON_DOWNLOADS="never", PYENV_ROOT=os.devnull)
        os.environ["UV_CACHE_DIR"] = str(config.rootpath / ".cache" / "uv-with-no-downloads")


def needs_of_file(path):
    imported = []
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            package = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported += [f"{package}{alias.name}." for alias in node.names]
    return {need for name, need in IMPORTS.items() if any(each.startswith(f"{name}.") for each in imported)}


def needs_of_test(item):
    """A parameter that names a fixture counts as that fixture, for `request.getfixturevalue`."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    values = [each for value in parameters for each in (value if type(value) is tuple else [value])]
    fixtures = [*item.fixturenames, *(value for value in values if isinstance(value, str))]
    needs = {need for name in fixtures for need in FIXTURES.get(name, ())}
    needs.update(need for marker in item.iter_markers("needs") for need in marker.args)
    if unknown := needs - set(NEEDS):
        raise pytest.UsageError(f"{item.nodeid} needs {sorted(unknown)}. Choose from {list(NEEDS)}.")
    return needs


def is_unwanted(needs, config):
    return bool(needs if config.option.tier == "quick" else needs.intersection(config.option.without))


class UnloadedFile(pytest.File):
    def collect(self):
        return []


def pytest_pycollect_makemodule(module_path, parent):
    needs = needs_of_file(module_path)
    if is_unwanted(needs, parent.config):
        parent.config.stash[LEFT_OUT].update((need, module_path.name) for need in needs)
        return UnloadedFile.from_parent(parent, path=module_path)
    module = pytest.Module.from_parent(parent, path=module_path)
    if needs:
        module.add_marker(pytest.mark.needs(*needs))
    return module


@pytest.hookimpl(tryfirst=True)  # before -m reads the markers
def pytest_collection_modifyitems(config, items):
    tier, kept, dropped = config.option.tier, [], []
    repeats = spare_cases([item for item in items if not needs_of_test(item)])
    for item in items:
        if needs := needs_of_test(item):
            item.add_marker(pytest.mark.needs(*needs))
        own_tier = "rest" if needs or item in repeats else "quick"
        is_kept = tier in ("all", own_tier) and not is_unwanted(needs, config)
        (kept if is_kept else dropped).append(item)
        if item.get_closest_marker("slow"):
            config.stash[LEFT_OUT].add(("slow", item.nodeid))
        elif is_unwanted(needs, config):
            config.stash[LEFT_OUT].update((need, item.nodeid) for need in needs)
        elif tier == "quick" and item in repeats:
            config.stash[LEFT_OUT].add(("repeat", item.nodeid))
    if config.option.one_case:
        spare = spare_cases(kept)
        kept, dropped = [item for item in kept if item not in spare], [*dropped, *spare]
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


def spare_cases(items):
    """All but one case of each test with workers or needs. Its name picks that, so the picks differ."""
    cases = collections.defaultdict(list)
    for item in items:
        if needs_of_test(item) or {"manager", "start_host"} & set(item.fixturenames):
            cases[item.path, item.originalname].append(item)
    for (_, name), each in cases.items():
        del each[zlib.crc32(name.encode()) % len(each)]
    return {item for each in cases.values() for item in each}


def _fail_if_skipped(report):
    if report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"{report.longrepr[2]}. Tests do not skip for a missing piece: mark them `needs`."
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item, call):
    """Only `skipif` may skip, for a test that has no meaning on this system."""
    report = yield
    is_declared = call.when == "setup" and item.get_closest_marker("skipif")
    return report if is_declared else _fail_if_skipped(report)


def pytest_sessionfinish(session):
    if hasattr(session.config, "workeroutput"):  # under xdist, only the workers collect
        session.config.workeroutput["left out"] = sorted(session.config.stash[LEFT_OUT])


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    node.config.stash[LEFT_OUT].update(getattr(node, "workeroutput", {}).get("left out", ()))


def pytest_terminal_summary(terminalreporter, config):
    reasons = {need: f"{why} (make test-all)" for need, why in NEEDS.items()}
    reasons["repeat"] = "repeat a test that has workers, with other parameters (make test-all)"
    if config.option.markexpr.startswith("not slow"):
        reasons["slow"] = "need many gigabytes (make test-slow)"
    lines = []
    for need, why in reasons.items():
        names = sorted(name for each, name in config.stash[LEFT_OUT] if each == need)
        counts = collections.Counter("test" if "::" in name else "file" for name in names)
        if amounts := [f"{count} {kind}{'s' * (count > 1)}" for kind, count in counts.items()]:
            lines.append(f"Tests that {why}: {' and '.join(amounts)}")
            lines += [f"    {name}" for name in names if config.option.verbose > 0]
    if lines:
        terminalreporter.section("left out (-v names them)")
        terminalreporter.line("\n".join(lines))
