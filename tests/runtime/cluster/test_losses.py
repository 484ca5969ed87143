"""Nodes, workers, schedulers and hosts that come and go."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest

from wetlands_runtime import ExecutionException, TaskStatus
from wetlands_runtime.cluster.node import placeholder
from wetlands_transfer import registry
from wetlands_transfer.strategies import FileTransfer

from support import LARGE, ROOT, TARGETS, assert_same, is_alive, wait_until
from support.clusters import Cluster

ON_NODES = str(ROOT / "tests" / "targets" / "on_nodes.py")


def test_a_lost_node_fails_its_tasks_or_reruns_them_as_asked(cluster, env, tmp_path):
    shared, gate = tmp_path / "shared", tmp_path / "gate"
    registry.register_strategy("shared", FileTransfer(shared))
    image = np.arange(LARGE, dtype=np.uint16)
    first = cluster.add_node()
    with cluster.client() as client, env:
        env.launch(cluster=client, max_workers=4)  # which waits for the first node
        once = env.submit(ON_NODES, "attempt", (tmp_path / "once", gate, image), transfer="shared")
        again = env.submit(
            ON_NODES, "attempt", (tmp_path / "again", gate, image), transfer="shared", retries=1
        )
        writer = env.submit(ON_NODES, "write_and_hang", image, transfer="shared")
        stream = env.stream(ON_NODES, "count")
        assert next(stream) == 0
        wait_until(lambda: once.current and again.current and writer.current)
        assert os.path.exists(writer.message)

        late = cluster.add_node()
        first.pull_the_plug()
        for task in (once, writer):
            with pytest.raises(ExecutionException, match=r"on node tcp://.* its node was lost .* retries="):
                task.wait_for()
        assert not os.path.exists(writer.message)
        with pytest.raises(ExecutionException, match="its node was lost"):
            next(stream)

        wait_until(lambda: late.has(again.current), 120)
        gate.touch()
        assert_same(again.wait_for().result, image)
        assert late.has(env.execute(TARGETS, "pid"))
        assert not os.listdir(shared)
    assert [len((tmp_path / name).read_text().split()) for name in ("once", "again")] == [1, 2]


def test_a_dead_worker_is_replaced_and_its_task_rerun_only_as_asked(remote, tmp_path):
    with pytest.raises(ExecutionException, match=r"died while running .* on node tcp://.* exit code 3"):
        remote.execute(ON_NODES, "die_once", tmp_path / "first")
    assert remote.execute(ON_NODES, "die_once", tmp_path / "second", retries=1) == "survived"


def test_a_ticket_that_dask_runs_again_runs_no_task(remote, client, tmp_path):
    gate = tmp_path / "gate"
    task = remote.submit(ON_NODES, "attempt", (tmp_path / "log", gate))
    wait_until(lambda: task.current)
    (key,) = [key for keys in client.processing().values() for key in keys if key.startswith("wetlands_main")]
    nodes = {address: node.name for address, node in remote._launcher.pool._nodes.items()}
    (elsewhere,) = [address for address, keys in client.processing().items() if key not in keys]
    client.submit(placeholder, key.encode(), nodes, workers=[elsewhere]).result()
    gate.touch()
    task.wait_for()
    assert len((tmp_path / "log").read_text().split()) == 1


def test_waiting_tasks_ask_for_nodes_and_give_up_when_none_comes(cluster, env, caplog):
    with cluster.client() as client, env, dask.config.set({"distributed.scheduler.no-workers-timeout": "2s"}):

        def wanted():
            return client.sync(client.scheduler.adaptive_target)

        assert not wanted()
        with ThreadPoolExecutor(1) as thread:
            launching = thread.submit(env.launch, cluster=client)
            wait_until(wanted)
            with pytest.raises(
                ExecutionException, match=r"no node for 2 s\. Add nodes, or .*no-workers-timeout"
            ):
                launching.result()
        assert "The cluster has no node" in caplog.text

        node = cluster.add_node()
        client.wait_for_workers(1, timeout=120)
        env.launch(cluster=client)
        running = env.submit(TARGETS, "until_canceled", retries=5)
        queued = [env.submit(TARGETS, "pid") for _ in range(40)]
        wait_until(lambda: running.current and wanted() > 1)
        node.pull_the_plug()
        for task in (running, *queued):
            with pytest.raises(ExecutionException, match="has had no node for 2 s"):
                task.wait_for()


def test_nodes_that_lack_the_package_or_have_another_protocol_are_named(cluster, env, caplog):
    cluster.add_node(before="import sys; sys.modules['wetlands_runtime'] = None")
    cluster.add_node(before="from wetlands_runtime.wire import protocol; protocol.VERSION += 1000")
    with cluster.client() as client, env:
        client.wait_for_workers(2, timeout=120)
        with pytest.raises(ExecutionException) as caught:
            env.launch(cluster=client)
        caught.match(r"Node tcp://.* cannot run wetlands-transfer .* Install the host's version")
        caught.match(r"ModuleNotFoundError.*wetlands_runtime")
        caught.match(r"it has .* protocol version 10\d\d, and the host has")

        good = cluster.add_node()
        client.wait_for_workers(3, timeout=120)
        caplog.clear()
        env.launch(cluster=client)
        assert good.has(env.execute(TARGETS, "pid"))
        assert caplog.text.count("is left out of environment 'main'") == 2


def test_exit_fails_unfinished_tasks_and_leaves_nothing_on_the_nodes(remote, client, shared_cluster):
    tasks = [remote.submit(TARGETS, "stuck_in_native_code", np.ones(LARGE)) for _ in range(3)]
    wait_until(lambda: tasks[0].current and tasks[1].current)
    assert all(node.ours() for node in shared_cluster.nodes)
    remote.exit()
    assert not any(node.ours() for node in shared_cluster.nodes)
    assert all(task.status is TaskStatus.FAILED and "exited before" in task.error for task in tasks)
    wait_until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    assert remote.execute(TARGETS, "identity", 1) == 1  # a call launches it again, on the same cluster
    assert all(node.ours() for node in shared_cluster.nodes)


HOST = """
import sys, time, distributed, numpy
from wetlands_runtime import EnvironmentManager
from wetlands_transfer import registry
from wetlands_transfer.strategies import FileTransfer

address, target, shared = sys.argv[1:]
registry.register_strategy("shared", FileTransfer(shared))
env = EnvironmentManager().main_environment
env.launch(cluster=distributed.Client(address))
task = env.submit(target, "write_and_hang", numpy.ones(9), transfer="shared")
while not task.current:
    time.sleep(0.01)
print(task.current, flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("ending", ["killed", "returns"])
def test_a_host_that_ends_without_exit_leaves_no_workers_and_no_files(shared_cluster, tmp_path, ending):
    command = [sys.executable, "-c", HOST, shared_cluster.address, ON_NODES, tmp_path]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as host:
        try:
            worker = int(host.stdout.readline())
            assert is_alive(worker)
            assert len(os.listdir(tmp_path)) == 2  # the host's folder and the worker's
            if ending == "returns":
                assert host.communicate(timeout=60) == (b"", b"")
                assert host.returncode == 0
        finally:
            host.kill()
    shared_cluster.assert_clean()
    wait_until(lambda: not os.listdir(tmp_path))


def test_closing_the_client_fails_tasks_and_stops_the_workers(remote, client):
    tasks = [remote.submit(TARGETS, "until_canceled", retries=3) for _ in range(3)]
    wait_until(lambda: tasks[0].current and tasks[1].current)
    client.close()
    for task in tasks:
        with pytest.raises(ExecutionException, match="out of reach"):
            task.wait_for()
    with pytest.raises(ExecutionException, match="Launch again with a new client"):
        remote.execute(TARGETS, "pid")


def test_a_lost_scheduler_fails_tasks(tmp_path, env):
    with Cluster(tmp_path) as cluster:
        node = cluster.add_node()
        with cluster.client() as client, env:
            env.launch(cluster=client)
            tasks = [env.submit(TARGETS, "until_canceled") for _ in range(2)]
            wait_until(lambda: tasks[0].current)
            client._timeout = 1  # for how long Dask tries to connect again
            cluster.scheduler.kill()
            for task in tasks:
                with pytest.raises(ExecutionException, match="out of reach"):
                    task.wait_for()
            wait_until(lambda: not is_alive(tasks[0].current) and not node.ours())
        client._loop_runner.stop()  # Dask leaves its thread running if the client has closed by itself
