"""Borrowed packages and the user's added folders, on a node that cannot see the host's files."""

import importlib

import pytest

from support import TARGETS
from support.clusters import Cluster
from support.hosts import COUNTED, call_by, can_import, host, install_plugin  # noqa: F401

# ruff: noqa: F811 - the fixture is imported
pytestmark = pytest.mark.any_host


@pytest.fixture
def far_env(as_root, env, host, tmp_path_factory):
    hide = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', str(host.folder)]
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_node(prefix=hide)
        with cluster.client() as client, env:
            client.wait_for_workers(1, timeout=60)
            env.launch(cluster=client)
            assert not env.execute("os.path", "exists", str(host.site))
            yield env


@pytest.mark.parametrize("how", ["wheel", "pth", "finder"])
def test_a_plugin_goes_alone_with_its_data_and_metadata(far_env, host, how):
    root = install_plugin(host, how)
    limit = importlib.import_module("spots.limits").Limit
    for way in ("object", "name", "path"):
        assert call_by(way, far_env, root, "spots.core.count", "count", 7) == COUNTED
        assert call_by(way, far_env, root, "spots.core.count", "widen", limit(1)) == limit(2)
        assert not can_import(far_env, "spots")
    model = far_env.resident(root / "spots/core/count.py", "Model")
    assert far_env.execute(TARGETS, "evaluate", ("args[0](1)", model)) == 11


def test_what_the_code_imports_from_added_folders_goes_too(far_env, host):
    host.add("shared", {"lab_filters.py": "from lab_units import GAIN", "lab_private.py": ""})
    host.add("units", {"lab_units.py": "GAIN = 3", "lab_late.py": "GAIN = 4"})
    source = """
        import importlib.util, lab_filters
        def run(): return lab_filters.GAIN, importlib.util.find_spec("lab_private")
    """
    root = host.add("project", {"lab_steps.py": source})

    def by_value():
        import lab_late

        return lab_late.GAIN

    assert far_env.executor().submit(by_value).result() == 4
    for way in ("object", "name", "path"):
        assert call_by(way, far_env, root, "lab_steps", "run") == (3, None)
