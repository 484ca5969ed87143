"""A host, a scheduler and two nodes, each with a network stack of its own. test_networks.py runs this.

A node also has its own processes, name, /tmp and /dev/shm. It sees neither the user's code nor the
working directory, and shares only SHARED. The host has no route to the second node.
"""

import contextlib
import importlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

from wetlands_runtime import EnvironmentManager, ExecutionException
from wetlands_transfer import registry
from wetlands_transfer.strategies import FileTransfer, ZarrTransfer

from support import LARGE, ROOT, assert_same, routes, wait_until
from support.clusters import Cluster, traffic

SHARED = "/run/shared"
HOST, SCHEDULER, NODES = "10.77.0.1", "10.77.0.2", {"near": "10.77.0.11", "far": "10.77.0.12"}

# Its arguments: a name, a folder to hide, then the command. What /run/kept lists stays in its place.
SEAL = """
set -e
echo "$1" > /proc/sys/kernel/hostname
mount -t tmpfs none "$2"; mount -t tmpfs none /tmp; mount -t tmpfs none /dev/shm
for kept in /run/kept/*; do
    mkdir -p "$(cat "$kept/path")"; mount --rbind "$kept/tree" "$(cat "$kept/path")"
done
cd /; shift 2; exec "$@"
"""

PROJECT = {
    "lab/__init__.py": "",
    "lab/shapes.py": "import dataclasses\n@dataclasses.dataclass\nclass Box:\n    side: int\n",
    "lab/work.py": """
import os, socket, sys, time
import neighbour
from .shapes import Box

def survey(paths):
    return socket.gethostname(), sys.version_info[:2], [path for path in paths if os.path.exists(path)]

def stay(paths):
    yield survey(paths)

def grow(box):
    import late_import
    assert type(box) is Box
    return Box(box.side * neighbour.FACTOR + late_import.EXTRA)

def invert(array, task):
    task.update(socket.gethostname())
    return ~array

def write_and_wait(array, task):
    from wetlands_transfer import registry
    path = registry.get_strategy_by_name("on_file").prepare(array).payload["path"]
    task.set_output("path", path)
    task.update(socket.gethostname())
    time.sleep(600)
""",
    "neighbour.py": "FACTOR = 3\n",
    "late_import.py": "EXTRA = 1\n",
    "hexing.py": """
from wetlands_transfer import ArgumentTransferStrategy

class Hex(ArgumentTransferStrategy):
    name = "hex"
    def prepare_arg(self, value):
        import hex_tools
        return hex_tools.encode(value)
    def restore_arg(self, text):
        return bytes.fromhex(text)
""",
    "hex_tools.py": "encode = bytes.hex\n",
    "script.py": "import sys, neighbour\nopen(sys.argv[1], 'w').write(str(neighbour.FACTOR))\n",
}


def run(*command):
    subprocess.run(command, check=True)


def lay_out_network():
    is_new = os.getpid() == 1 and not any(state.isup for state in psutil.net_if_stats().values())
    assert is_new, "this must run in namespaces of its own"
    run("mount", "-t", "tmpfs", "none", "/run")
    os.mkdir(SHARED)
    # The checkout and its interpreter may well be under /tmp.
    kept = {str(ROOT), sys.prefix, sys.base_prefix, sys._home or sys.prefix}
    for number, path in enumerate(sorted(kept - {"/usr", "/usr/bin"})):
        os.makedirs(f"/run/kept/{number}/tree")
        Path(f"/run/kept/{number}/path").write_text(path)
        run("mount", "--rbind", path, f"/run/kept/{number}/tree")
    run("ip", "link", "set", "lo", "up")
    run("ip", "link", "add", "switch", "up", "type", "bridge")
    run("ip", "address", "add", f"{HOST}/24", "dev", "switch")
    for name, address in {"head": SCHEDULER, **NODES}.items():
        run("ip", "netns", "add", name)
        run("ip", "link", "add", name, "type", "veth", "peer", "name", "eth0", "netns", name)
        run("ip", "link", "set", name, "master", "switch", "up")
        for words in (("link", "set", "lo", "up"), ("link", "set", "eth0", "up")):
            run(*inside(name), "ip", *words)
        run(*inside(name), "ip", "address", "add", f"{address}/24", "dev", "eth0")
    run("ip", "route", "add", "unreachable", NODES["far"])


def inside(name):
    return ["nsenter", f"--net=/run/netns/{name}"]


@contextlib.contextmanager
def only_on(env, name):
    """Keep the other node's worker busy."""
    with env.stream("lab/work.py", "stay", [[]]) as one, env.stream("lab/work.py", "stay", [[]]) as other:
        (one if next(one)[0] == name else other).close()
        yield


def check_code(env, project):
    secrets = [str(project), f"/dev/shm/{project.name}"]
    Path(secrets[1]).touch()
    streams = [env.stream("lab/work.py", "stay", [secrets]) for _ in NODES]
    assert sorted(map(next, streams)) == [("far", (3, 9), []), ("near", (3, 9), [])]
    for stream in streams:
        stream.close()

    work, hexing = map(importlib.import_module, ("lab.work", "hexing"))
    assert env.execute("lab/work.py", "grow", work.Box(2)) == work.Box(7)
    assert list(env.executor().map(work.grow, [work.Box(1)] * 4)) == [work.Box(4)] * 4
    registry.register_strategy(hexing.Hex())
    task = env.submit("copy", "copy", b"reed", transfer="hex").wait_for()
    assert (task.result, routes(task)) == (b"reed", {"args[0]": "hex", "result": "hex"})
    env.run_script("script.py", f"{SHARED}/said")
    assert Path(SHARED, "said").read_text() == "3"
    os.unlink(f"{SHARED}/said")


def check_arrays(env, client):
    image = np.arange(2 * LARGE, dtype=np.uint32)
    for name in NODES:
        with only_on(env, name):
            before = traffic(client)
            task = env.submit("lab/work.py", "invert", image).wait_for()
            relayed = traffic(client).scheduler - before.scheduler
        assert task.message == name
        assert_same(task.result, ~image)
        assert relayed >= 2 * image.nbytes if name == "far" else relayed < LARGE
    for name, kind in (("on_file", FileTransfer), ("on_zarr", ZarrTransfer)):
        registry.register_strategy(name, kind(directory=SHARED))
        before = traffic(client)
        assert_same(env.execute("lab/work.py", "invert", image, transfer=name), ~image)
        assert traffic(client).nodes - before.nodes < LARGE
        assert not os.listdir(SHARED)


def check_a_cut_cable(env):
    """The node neither answers nor hangs up, so only the scheduler's patience can end the wait."""
    with only_on(env, "near"):
        task = env.submit("lab/work.py", "write_and_wait", np.ones(9), transfer="on_file")
        wait_until(lambda: task.message == "near")
    assert os.path.exists(task.outputs["path"])
    run("ip", "link", "set", "near", "down")
    with pytest.raises(ExecutionException, match=f"on node tcp://{NODES['near']}.* its node was lost"):
        task.wait_for(120)
    assert not os.listdir(SHARED)
    assert env.execute("lab/work.py", "survey", [[]])[0] == "far"


def main(folder):
    lay_out_network()
    run("mount", "-t", "tmpfs", "none", "/dev/shm")
    project = folder / "project"
    for name, text in PROJECT.items():
        (project / name).parent.mkdir(parents=True, exist_ok=True)
        (project / name).write_text(text)
    os.chdir(project)
    sys.path.append(str(project))

    patience = {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "5s"}
    private = dict.fromkeys(("TMPDIR", "WETLANDS_TMPDIR", "DASK_TEMPORARY_DIRECTORY"), "/tmp")
    private |= {"WETLANDS_ROOT": "/tmp/root", "UV_CACHE_DIR": "/tmp/uv", "UV_OFFLINE": "1"}
    with Cluster(folder, host=SCHEDULER, prefix=inside("head"), variables=patience) as cluster:
        for name, address in NODES.items():
            unshare = ["unshare", "--mount", "--uts", "--ipc", "--pid", "--fork", "--mount-proc"]
            prefix = [*inside(name), *unshare, "sh", "-c", SEAL, "sh", name, str(folder)]
            cluster.add_node(host=address, prefix=prefix, variables=private)
        with cluster.client() as client, EnvironmentManager() as manager:
            client.wait_for_workers(len(NODES), timeout=60)
            bare, own = manager.create("bare", {"python": "3.9"}), manager.main_environment
            with ThreadPoolExecutor(2) as threads:  # each takes a while to give up on the missing route
                list(threads.map(lambda env: env.launch(cluster=client), (bare, own)))
            check_code(bare, project)
            bare.exit()
            check_arrays(own, client)
            check_a_cut_cable(own)
    print("all checked")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
