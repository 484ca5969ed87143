import pytest
import zarr


@pytest.fixture(autouse=True)
def _end_zarrs_threads(scratch_directory):
    yield
    if not zarr.__version__.startswith("2."):
        zarr.core.sync.cleanup_resources()


@pytest.fixture
def env(env):
    env.launch(max_workers=2)
    return env
