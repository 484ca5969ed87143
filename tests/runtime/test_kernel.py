"""The kernel knows no feature, loads none unasked, and takes new ones from outside."""

import json
import re

import numpy as np
import pytest

from wetlands_runtime.calls.options import CallOptions
from wetlands_runtime.calls.target import target_of
from wetlands_runtime.loading import load
from wetlands_runtime.pool.job import Attachment, Job

from support import LARGE, ROOT, run_program

pytestmark = pytest.mark.portable

PACKAGE = ROOT / "src" / "wetlands_runtime"
FOLDERS = ("tasks", "wire", "pool", "processes", "worker")
FILES = ("calls/options.py", "calls/target.py", "launcher.py")
OUTSIDE = str(ROOT / "tests" / "targets" / "outside_kind.py")


def test_no_kernel_file_names_a_feature():
    paths = [
        *(path for name in FOLDERS for path in (PACKAGE / name).glob("*.py")),
        *map(PACKAGE.joinpath, FILES),
    ]
    words = re.compile(r"resident|\broutine|nested|batch|(?<!standard_)stream|\btile", re.IGNORECASE)
    assert len(paths) > 30
    assert [(path.name, word) for path in paths for word in words.findall(path.read_text("utf-8"))] == []
    page = (ROOT / "docs" / "maintainers" / "architecture.md").read_text("utf-8")
    sentence = page[page.index("The **kernel** is") :].partition("\n\n")[0]
    assert all(f"`{name}" in sentence for name in (*FOLDERS, *FILES))


def test_an_import_loads_one_module_and_a_plain_call_loads_no_feature(tmp_path):
    program = """
        import json, sys
        import wetlands_runtime
        imported = [name for name in sys.modules if name.startswith("wetlands")]
        env = wetlands_runtime.EnvironmentManager().main_environment
        in_worker = env.execute("builtins", "eval", "list(__import__('sys').modules)")
        print(json.dumps([imported, list(sys.modules), in_worker]))
    """
    imported, in_host, in_worker = json.loads(run_program(program, tmp_path).stdout)
    assert imported == ["wetlands_runtime"]
    assert [name for name in (*in_host, *in_worker) if name.startswith("wetlands_runtime.features")] == []
    assert "wetlands_runtime.worker.runner" in set(in_worker) - set(in_host)
    assert "wetlands_runtime.pool" in set(in_host) - set(in_worker)


class RepeatJob(Job):
    in_worker = f"{OUTSIDE}:repeat"
    laps = ()

    def receive(self, frame):
        if type(frame.message).__name__ != "Lap":
            return super().receive(frame)
        self.laps += (frame.message.number,)
        return None


class AddFirst(Attachment):
    in_worker = f"{OUTSIDE}:add_first"

    def __init__(self):
        self.heard = []

    def options(self):
        return 1

    def before_send(self, job):
        self.heard.append("send")
        return True

    def on_finish(self, job, outcome):
        self.heard.append(outcome.status.name)
        return outcome


def test_a_kind_of_call_and_an_attachment_come_from_outside_and_work_with_a_resident(env):
    load(RepeatJob.in_worker)  # so that the host knows the message's class
    model = env.resident(ROOT / "tests" / "targets" / "mixing.py", "Scale", 2)
    options, attachment = CallOptions(env._launcher, target_of(model, "times")), AddFirst()
    options.attach(attachment)
    options.call = options.call._replace(options=[3])
    control = options.job([np.zeros(LARGE)], kind=RepeatJob)
    assert set(control.run()) == {14}
    assert control.job.laps == (0, 1, 2)
    assert attachment.heard == ["send", "COMPLETED"]


def test_a_library_that_another_thread_is_still_importing_fails_no_call(tmp_path):
    """Such a module is in `sys.modules` already, and has none of its names."""
    program = '''
        import dataclasses, sys
        from wetlands_runtime import EnvironmentManager

        BEGIN_IMPORTS = """if True:
            import importlib.machinery, importlib.util, sys
            for name in ("asyncio numpy numpy.ma numpy.random pandas xarray zarr torch jax dask PIL.Image "
                         "scipy.sparse pyarrow tifffile numba multiprocessing.shared_memory").split():
                spec = importlib.machinery.ModuleSpec(name, None)
                spec._initializing = True
                sys.modules.setdefault(name, importlib.util.module_from_spec(spec))
        """

        @dataclasses.dataclass
        class Frame:
            data: object

        exec(BEGIN_IMPORTS)
        env = EnvironmentManager().main_environment
        env.execute("builtins", "exec", BEGIN_IMPORTS)
        values = [Frame({1, 2}), bytes(1 << 21), bytearray(1 << 21), {"a": [range(3), memoryview(b"a")]}]
        assert env.execute("builtins", "list", [values]) == values
        assert env.execute("builtins", "bytes", 1 << 21) == values[1]
        assert list(env.stream("builtins", "iter", [values])) == values
        assert list(env.map("copy", "copy", values[:3])) == values[:3]
        assert env.executor().submit(lambda: values).result() == values
    '''
    run_program(program, tmp_path)


def test_threads_may_all_use_each_feature_for_the_first_time_at_once(tmp_path):
    program = """
        import concurrent.futures, sys, threading
        from wetlands_runtime import EnvironmentManager

        env = EnvironmentManager().main_environment
        env.launch(max_workers=2)

        def dispatched():
            from wetlands_runtime import routine

            with env.dispatching(nested=True):
                return routine(lambda: 1)()

        def tiled():
            import numpy

            return env.map_tiles("builtins", "abs", -numpy.ones(2), 1)[0]

        uses = 2 * [
            lambda: next(env.map("builtins", "abs", [-1])),
            lambda: list(env.stream("builtins", "iter", [[1]]))[0],
            lambda: env.executor().submit(abs, -1).result(),
            lambda: env.execute(env.resident("builtins", "list", [[1]]), "pop") or 1,
            lambda: __import__("asyncio") and 1,
            dispatched,
            tiled,
        ]
        sys.setswitchinterval(1e-5)
        start = threading.Barrier(len(uses))
        with concurrent.futures.ThreadPoolExecutor(len(uses)) as threads:
            assert set(threads.map(lambda use: (start.wait(), use())[1], uses)) == {1}
    """
    run_program(program, tmp_path)
