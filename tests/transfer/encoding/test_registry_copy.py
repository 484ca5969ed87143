"""A custom strategy reaches workers in which nothing is installed, wherever it was defined."""

import asyncio
import fractions
import importlib
import os
import shutil
import subprocess
import sys
import textwrap
import threading

import numpy as np
import pytest
import uv
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

from wetlands_runtime import ExecutionException
from wetlands_transfer import ArgumentTransferStrategy, TransferError, TransferHandle, registry
from wetlands_transfer.strategies import FileTransfer
from wetlands_transfer.testing import check_strategy

from support import ROOT, TARGETS, assert_same, routes, run_program
from support.plugins import BOX, site  # noqa: F401

# ruff: noqa: F811

HALF = fractions.Fraction(1, 2)


def ask(env, expression, *args, **options):
    return env.execute(TARGETS, "evaluate", (expression, *args), **options)


def echo(env, value, **options):
    return env.submit(TARGETS, "identity", (value,), **options).wait_for()


class Ratios(ArgumentTransferStrategy):
    """Its file imports pytest, which the workers lack. It writes down each hook, with the process."""

    name = "ratios"

    def __init__(self, journal=os.devnull):
        self.journal = str(journal)
        self.carried = 0

    def note(self, hook):
        with open(self.journal, "a") as file:
            print(hook, os.getpid(), file=file)

    def supports(self, value):
        return isinstance(value, fractions.Fraction)

    def prepare(self, value):
        self.note("prepare")
        self.carried += 1
        return TransferHandle({"text": str(value)})

    def finalize(self, payload):
        self.note("finalize")
        return fractions.Fraction(payload["text"])

    def cleanup_transfer(self, handle):
        self.note("cleanup_transfer")

    def cleanup_global(self):
        self.note("cleanup_global")


CARRIED = "__import__('wetlands_transfer').registry.get_strategy_by_name('ratios').carried"


def test_results_are_carried_too_and_each_sides_hooks_run_on_that_side(bare_env, tmp_path):
    journal = tmp_path / "journal"
    host, worker = os.getpid(), bare_env.execute(TARGETS, "pid")
    registry.register_strategy(Ratios(journal))
    registry.register_type(fractions.Fraction, "ratios")
    task = echo(bare_env, {"a": HALF})
    assert task.result == {"a": HALF}
    assert (routes(task)['args[0]["a"]'], routes(task)['result["a"]']) == ("ratios", "ratios")
    bare_env.exit()
    registry.unregister_strategy("ratios", force=True)
    lines = [line.split() for line in journal.read_text().splitlines()]
    hooks = {side: [hook for hook, pid in lines if int(pid) == side] for side in (host, worker)}
    assert hooks[host] == ["prepare", "finalize", "cleanup_transfer", "cleanup_global"]
    assert hooks[worker] == ["finalize", "prepare", "cleanup_transfer", "cleanup_global"]


def test_a_strategy_registered_after_launch_survives_its_worker(bare_env):
    bare_env.launch()
    registry.register_strategy(Ratios())
    first = ask(bare_env, "os.getpid()", HALF, transfer="ratios")
    with pytest.raises(ExecutionException, match="died"):
        ask(bare_env, "os._exit(1)")
    assert routes(echo(bare_env, HALF, transfer="ratios")) == {"args[0]": "ratios", "result": "ratios"}
    assert bare_env.execute(TARGETS, "pid") != first


def test_a_change_to_one_strategy_rebuilds_no_other(bare_env, tmp_path):
    registry.register_strategy(Ratios())
    echo(bare_env, HALF, result_transfer="ratios")
    echo(bare_env, HALF, transfer="ratios")
    registry.register_strategy("elsewhere", FileTransfer(tmp_path))
    assert ask(bare_env, CARRIED) == 2
    registry.register_strategy(Ratios())
    assert ask(bare_env, CARRIED) == 0
    registry.unregister_strategy("ratios")
    with pytest.raises(TransferError, match="no transfer strategy named 'ratios'"):
        ask(bare_env, CARRIED)


def test_a_strategy_that_cannot_travel_fails_only_when_used(bare_env):
    locked = Ratios()
    locked.guard = threading.Lock()
    registry.register_strategy("locked", locked)
    namespace = {"Ratios": Ratios}
    exec("class Typed(Ratios):\n    def note(self, hook): pass", namespace)
    registry.register_strategy("typed", namespace["Typed"]())
    assert echo(bare_env, HALF).result == HALF
    with pytest.raises(
        TransferError, match=r"'locked' cannot be sent to environment 'bare'.*lock.*__getstate__"
    ):
        echo(bare_env, HALF, transfer="locked")
    with pytest.raises(TransferError, match=r"'typed' cannot be sent.*no source.*Define it in a file"):
        echo(bare_env, HALF, transfer="typed")


def test_a_duck_typed_strategy_works(bare_env):
    class Duck:
        def prepare_arg(self, value):
            return value.numerator, value.denominator

        def restore_arg(self, pair):
            return fractions.Fraction(*pair)

    registry.register_strategy("duck", Duck())
    task = echo(bare_env, HALF, transfer="duck")
    assert (task.result, set(routes(task).values())) == (HALF, {"duck"})


@pytest.mark.parametrize("first_line", ["", "import pytest"])
def test_a_strategy_from_a_local_module_brings_its_class(bare_env, tmp_path, monkeypatch, first_line):
    (tmp_path / "local_boxes.py").write_text(first_line + textwrap.dedent(BOX))
    monkeypatch.syspath_prepend(tmp_path)
    boxes = importlib.import_module("local_boxes")
    try:
        registry.register_strategy(boxes.BoxTransfer())
        registry.register_type(boxes.Box, "box")
        task = echo(bare_env, boxes.Box(3))
        assert (type(task.result), task.result.content) == (boxes.Box, 3)
        assert set(routes(task).values()) == {"box"}
        assert ask(bare_env, "'local_boxes' in sys.modules") == (not first_line)
        assert ask(bare_env, "args[0] is type(args[1])", boxes.Box, boxes.Box(1))
    finally:
        del sys.modules["local_boxes"]


def test_a_host_only_plugin_lends_its_own_package_and_nothing_else(bare_env, site):
    files = {"plug/__init__.py": "from .box import *", "plug/box.py": BOX, "plug_neighbour.py": ""}
    site.install("boxes", files, "box = plug:BoxTransfer", "plug.Box = box")
    site.install(
        "needy",
        {"plug_needy.py": "import plug_neighbour\n" + textwrap.dedent(BOX)},
        "needy = plug_needy:BoxTransfer",
    )
    assert ask(bare_env, "[name for name in sys.modules if name.startswith('plug')]") == []
    assert "plug" not in sys.modules
    task = bare_env.submit(TARGETS, "evaluate", "__import__('plug').Box(7)").wait_for()
    assert (type(task.result), routes(task)) == (sys.modules["plug"].Box, {"result": "box"})
    with pytest.raises(
        TransferError, match=r"plugin needy .* in environment 'bare'.*'plug_neighbour'.*Install"
    ):
        echo(bare_env, importlib.import_module("plug_needy").Box(1), transfer="needy")
    assert echo(bare_env, task.result).result.content == 7


def test_a_host_only_class_can_be_registered_by_hand(bare_env, site):
    site.install("boxes", {"plug.py": BOX})
    plug = importlib.import_module("plug")
    registry.register_strategy(plug.BoxTransfer())
    assert echo(bare_env, plug.Box(2), transfer="box").result.content == 2


def test_the_example_plugin_installs_and_carries_labels(old_env, site, tmp_path):
    project = shutil.copytree(ROOT / "examples" / "rle-plugin", tmp_path / "project")
    options = ["--quiet", "--no-deps", "--python", sys.executable, "--target", site.folder]
    subprocess.run([uv.find_uv_bin(), "pip", "install", *options, project], check=True)
    site.rediscover()
    image = np.zeros((300, 400), ">u2")
    image[20:90, 50:120] = 7

    task = echo(old_env, image.T, transfer="rle")
    assert routes(task) == {"args[0]": "rle", "result": "rle"}
    assert_same(task.result, image.T)
    labels = image.view(sys.modules["wetlands_rle"].Labels)
    task = echo(old_env, labels)
    assert (type(task.result), set(routes(task).values())) == (type(labels), {"rle"})
    assert "does not support" in echo(old_env, image / 2, transfer="rle").transfers[0].reason

    strategy = registry.get_strategy_by_name("rle")
    assert strategy.prepare(image).payload["values"].size == 2 * 70 + 1
    check_strategy(strategy, [image, labels, image[::-3], image > 0, image[:0], np.array(2**63, "u8")])


# A user's first strategy, which takes over a built-in's name: in pieces, as a notebook has it.
CELLS = [
    """
    import dataclasses, os, uuid
    import imageio.v2
    import numpy as np
    from wetlands_runtime import EnvironmentManager
    from wetlands_transfer import ArgumentTransferStrategy, registry
    manager = EnvironmentManager()
    env = manager.load("old", os.environ["OLD_ENV"])
    env.launch()
    FOLDER = os.getcwd()
    """,
    """
    @dataclasses.dataclass
    class Picture:
        pixels: np.ndarray
    """,
    """
    class ImageIOTransfer(ArgumentTransferStrategy):
        name = "imageio"

        def prepare_arg(self, picture):
            path = f"{FOLDER}/{uuid.uuid4().hex}.png"
            imageio.v2.imwrite(path, picture.pixels)
            return path

        def restore_arg(self, path):
            return Picture(np.asarray(imageio.v2.imread(path)))

    registry.register_strategy(ImageIOTransfer())
    registry.register_type(Picture, "imageio")
    """,
    """
    import sys
    def negative(picture):
        return Picture(np.invert(picture.pixels)), sys.version_info[:2]
    """,
    """
    picture = Picture(np.arange(12, dtype=np.uint8).reshape(3, 4))
    task = env.submit(os.environ["TARGETS"], "identity", picture).wait_for()
    assert [record.strategy for record in task.transfers] == ["imageio", "imageio"]
    result, version = env.executor().submit(negative, picture).result()
    assert type(result) is Picture and (result.pixels == ~picture.pixels).all()
    assert [env.executor().submit(f, 3).result() for f in (lambda x: x + 1, lambda x: x * 5)] == [4, 15]
    failure = env.executor().submit(negative, None).exception()
    assert "return Picture(np.invert(picture.pixels))" in str(failure.__cause__)
    env.exit()
    print(version, sum(name.endswith(".png") for name in os.listdir()))
    """,
]


def test_a_strategy_from_a_script_reaches_python_39(old_env, tmp_path):
    done = run_program("".join(CELLS), tmp_path, env={"OLD_ENV": str(old_env.path), "TARGETS": TARGETS})
    assert done.stdout == "(3, 9) 4\n"


async def run_in_kernel(cells, folder, variables):
    """Run cells in a new Jupyter kernel, and return what they print."""
    kernel = AsyncKernelManager(
        ip="127.0.0.1",
        connection_file=str(folder / "kernel.json"),
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),  # so that it is this interpreter
    )
    await kernel.start_kernel(cwd=str(folder), env={**os.environ, "IPYTHONDIR": str(folder), **variables})
    client, messages = kernel.client(), []
    try:
        client.start_channels()
        await client.wait_for_ready(60)
        for cell in map(textwrap.dedent, cells):
            reply = await client.execute_interactive(cell, output_hook=messages.append, timeout=60)
            assert reply["content"]["status"] == "ok", "\n".join(reply["content"]["traceback"])
    finally:
        client.stop_channels()
        await kernel.shutdown_kernel()
    return "".join(each["content"]["text"] for each in messages if each["content"].get("name") == "stdout")


@pytest.mark.filterwarnings("ignore:Proactor event loop")  # on Windows
def test_a_strategy_from_a_jupyter_kernel_reaches_python_39(old_env, tmp_path):
    variables = {"OLD_ENV": str(old_env.path), "TARGETS": TARGETS}
    assert asyncio.run(run_in_kernel(CELLS, tmp_path, variables)) == "(3, 9) 4\n"
