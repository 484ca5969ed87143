import os
import signal
import sys
import tempfile

import pytest
from hypothesis import HealthCheck, settings

from wetlands_runtime import EnvironmentManager
from wetlands_transfer import registry
from wetlands_transfer.system import scratch

from support import ENVIRONMENTS, NEW_PYTHON, leaks, privileged

pytest_plugins = ["support.offline", "support.tiers", "support.windows"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

# A shell that starts the tests in the background has them, and all their children, ignore Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Tells our segments from those of the tests that run beside us: see `leaks.named_segments`.
os.environ["WETLANDS_SHM_TAG"] = os.urandom(8).hex()

# Or else OpenBLAS's threads spin for longer than NumPy takes to import, in each of a thousand workers.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

WINDOWS = sys.platform == "win32"
LIBRARIES = ["tifffile", "imageio", "pandas", "xarray", "scipy"]


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, since tests spend part of their time waiting."""
    return (os.cpu_count() or 1) + 1


@pytest.fixture(autouse=True)
def scratch_directory(monkeypatch):
    """Give the test a temporary folder and a registry to itself, and fail it if it leaks anything."""
    with tempfile.TemporaryDirectory(prefix="scratch-") as folder:
        monkeypatch.setenv(scratch.DIRECTORY_VARIABLE, folder)
        monkeypatch.setenv("WETLANDS_ROOT", os.fspath(ENVIRONMENTS))
        table, before = registry._current(), leaks.holdings(folder)
        yield folder
        registry._table = table
        leaked = leaks.leaked_since(before, folder)
        assert not leaked, f"the test left behind: {leaked}"


@pytest.fixture
def manager():
    with EnvironmentManager(ENVIRONMENTS) as manager:
        yield manager


@pytest.fixture
def env(manager):
    """Workers of this same interpreter."""
    return manager.main_environment


@pytest.fixture
def old_env(manager):
    return manager.create("old", {"python": "3.9", "pip": ["numpy==1.24.*", "zarr<3", *LIBRARIES]})


@pytest.fixture
def new_env(manager):
    recipe = {"python": NEW_PYTHON, "pip": ["numpy>=2", "zarr>=3", *LIBRARIES]}
    return manager.create("new", recipe, isolated=True)


@pytest.fixture
def bare_env(manager):
    return manager.create("bare", {"python": "3.9"})


@pytest.fixture
def as_root():
    privileged.need_root()


@pytest.fixture(params=["default"] if WINDOWS else ["default", "named"])
def backend(request, monkeypatch):
    """Run the test on both shared-memory backends. Ask for it before an environment is launched."""
    if request.param == "named":
        monkeypatch.setenv("WETLANDS_SHM_BACKEND", "named")
    else:
        monkeypatch.delenv("WETLANDS_SHM_BACKEND", raising=False)
    return request.param
