"""Clusters that are less like one machine: with TLS, and with nodes that share nothing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest
import trustme

from support import LARGE, ROOT, TARGETS, assert_same
from support.clusters import Cluster, traffic


def listening(node):
    sockets = (each for process in node.family() for each in process.net_connections())
    return {each.laddr for each in sockets if each.status == psutil.CONN_LISTEN}


def test_with_tls_everything_goes_through_dasks_encrypted_connections(tmp_path, env):
    authority, both = trustme.CA(), str(tmp_path / "both.pem")
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(both)
    settings = {"REQUIRE_ENCRYPTION": "True", "TLS__CA_FILE": str(tmp_path / "authority.pem")}
    settings |= {"TLS__SCHEDULER__CERT": both, "TLS__WORKER__CERT": both}
    variables = {f"DASK_DISTRIBUTED__COMM__{key}": value for key, value in settings.items()}
    security = distributed.Security(
        require_encryption=True, tls_ca_file=settings["TLS__CA_FILE"], tls_client_cert=both
    )
    with Cluster(tmp_path, protocol="tls", variables=variables) as cluster:
        node = cluster.add_node()
        with cluster.client(security=security) as client, env:
            client.wait_for_workers(1, timeout=120)
            assert all(address.startswith("tls://") for address in client.nthreads())
            ports, before = listening(node), traffic(client)
            env.launch(cluster=client)
            image = np.arange(LARGE, dtype=np.uint32)
            assert_same(env.execute(TARGETS, "invert", image), ~image)
            after = traffic(client)
            assert after.nodes - before.nodes >= image.nbytes > after.scheduler - before.scheduler
            assert listening(node) == ports


@pytest.mark.needs("root")
def test_nodes_in_namespaces_of_their_own(tmp_path):
    """The checks are in isolated_nodes.py. Its namespaces are new, so this machine's network is spared."""
    unshare = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    unshare += ["--map-root-user"] * (sys.platform == "linux" and os.geteuid() != 0)
    variables = {**os.environ, "PYTHONPATH": str(ROOT / "tests")}
    variables["PATH"] += os.pathsep + "/usr/sbin:/sbin"
    tools = all(shutil.which(tool, path=variables["PATH"]) for tool in ("unshare", "nsenter", "ip"))
    if not tools or subprocess.run([*unshare, "true"], env=variables).returncode:
        pytest.fail("this needs Linux with util-linux and iproute2, and root or user namespaces")
    done = subprocess.run(
        [*unshare, sys.executable, Path(__file__).with_name("isolated_nodes.py"), tmp_path],
        env=variables,
        capture_output=True,
        text=True,
        timeout=240,
    )
    logs = "".join(f"\n{log.name}:\n{log.read_text()[-2000:]}" for log in tmp_path.glob("*.log"))
    assert (done.returncode, done.stdout) == (0, "all checked\n"), done.stderr + logs
