"""Each way of calling a function in another process, used as well as we know how. All have two workers."""

import collections
import sys
from pathlib import Path

import numpy as np
import workloads

FOLDER = str(Path(__file__).parent)
WORKLOADS = workloads.__file__
OURS = "wetlands-transfer"
AUTO = f'{OURS}, "auto"'
EXECUTOR = f"{OURS}, executor"


class Contender:
    def call(self, function, *args):
        raise NotImplementedError

    def map(self, function, items):
        return [self.call(function, item) for item in items]

    def close(self):
        pass


class Wetlands(Contender):
    """On its defaults."""

    def __init__(self):
        from wetlands_runtime import EnvironmentManager

        self.env = EnvironmentManager().main_environment
        self.env.launch(max_workers=2)

    def call(self, function, *args):
        return self.env.execute(WORKLOADS, function.__name__, args)

    def map(self, function, items):
        return list(self.env.map(WORKLOADS, function.__name__, items))

    def close(self):
        self.env.exit()


class WetlandsAuto(Wetlands):
    def map(self, function, items):
        return list(self.env.map(WORKLOADS, function.__name__, items, chunksize="auto"))


class WetlandsExecutor(Wetlands):
    def map(self, function, items):
        with self.env.executor() as executor:
            return list(executor.map(function, items))


class Ray(Contender):
    """Actors, which skip the scheduler. Results are read-only views of the object store."""

    def __init__(self):
        import ray

        ray.init(num_cpus=2, include_dashboard=False, object_store_memory=5 << 30, logging_level="ERROR")

        @ray.remote
        class Actor:
            def run(self, name, *args):
                return getattr(workloads, name)(*args)

        self.ray, self.actors = ray, [Actor.remote() for _ in range(2)]
        ray.get([actor.run.remote("nothing") for actor in self.actors])

    def call(self, function, *args):
        return self.ray.get(self.actors[0].run.remote(function.__name__, *args))

    def map(self, function, items):
        calls = [self.actors[n % 2].run.remote(function.__name__, item) for n, item in enumerate(items)]
        return self.ray.get(calls)

    def close(self):
        self.ray.shutdown()


class Dask(Contender):
    """Arrays go straight to and from a worker, and never through the task graph."""

    def __init__(self):
        import distributed

        self.cluster = distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, memory_limit=0
        )
        self.client = distributed.Client(self.cluster, direct_to_workers=True)

    def call(self, function, *args):
        inputs = self.client.scatter(list(args), direct=True, hash=False) if args else []
        return self.client.submit(function, *inputs, pure=False).result()

    def map(self, function, items):
        return self.client.gather(self.client.map(function, items, pure=False))

    def close(self):
        self.client.close()
        self.cluster.close()


class Joblib(Contender):
    """Its pool is kept open, large arguments are memory-mapped, and it batches by itself."""

    def __init__(self):
        import joblib

        self.delayed, self.parallel = joblib.delayed, joblib.Parallel(n_jobs=2)
        self.parallel.__enter__()

    def call(self, function, *args):
        return self.parallel([self.delayed(function)(*args)])[0]

    def map(self, function, items):
        return self.parallel(self.delayed(function)(item) for item in items)

    def close(self):
        from joblib.externals.loky import get_reusable_executor

        self.parallel.__exit__(None, None, None)
        # Its workers would idle for five minutes, and the driver's exit waits for them.
        get_reusable_executor(reuse=True).shutdown()


class Appose(Contender):
    """The input's block is reused from call to call. Each result gets a new one, as it must stay valid."""

    def __init__(self):
        import appose
        from appose.service import Service

        start = "import workloads, appose.python_worker as worker; worker.main()"
        self.services = [Service(FOLDER, None, sys.executable, "-c", start).start() for _ in range(2)]
        self.new_array, self.input, self.output = appose.NDArray, None, None

    def call(self, function, *args):
        name, self.output = function.__name__, self.free(self.output)
        if not args:
            return self.run(f"workloads.{name}()", {})
        (array,) = args
        if self.input is None or self.input.shape != list(array.shape):
            self.free(self.input)
            self.input = self.new_array(str(array.dtype), list(array.shape))
        self.input.ndarray()[...] = array
        if function is not workloads.invert:
            return self.run(f"workloads.{name}(a.ndarray())", {"a": self.input})
        self.output = self.new_array(str(array.dtype), list(array.shape))
        self.run(f"b.ndarray()[...] = workloads.{name}(a.ndarray())", {"a": self.input, "b": self.output})
        return self.output.ndarray()

    def run(self, script, inputs):
        return self.services[0].task(f"import workloads\n{script}", inputs).wait_for().outputs.get("result")

    def map(self, function, items):
        script = f"import workloads\nworkloads.{function.__name__}(item)"
        # One task at a time on each service: with thousands at once, some never got their answer.
        results, running = [], collections.deque()
        for number, item in enumerate(items):
            if len(running) == 2:
                results.append(running.popleft().wait_for().outputs["result"])
            running.append(self.services[number % 2].task(script, {"item": item}).start())
        return results + [task.wait_for().outputs["result"] for task in running]

    def free(self, array):
        if array is not None:
            array.shm.close()
            array.shm.unlink()

    def close(self):
        self.free(self.input), self.free(self.output)
        for service in self.services:
            service.close()
            service.wait_for()


class ProcessPool(Contender):
    """One item a task: its batching is left to the row that joblib stands for."""

    def __init__(self):
        from concurrent.futures import ProcessPoolExecutor

        self.pool = ProcessPoolExecutor(2)

    def call(self, function, *args):
        return self.pool.submit(function, *args).result()

    def map(self, function, items):
        return list(self.pool.map(function, items))

    def close(self):
        self.pool.shutdown()


class NoBoundary(Contender):
    def call(self, function, *args):
        return function(*args)


class BareCopy(Contender):
    """`array.copy()`, for scale. It runs no function."""

    def call(self, function, *args):
        return np.copy(*args)


PEERS = {"Ray": Ray, "Dask": Dask, "joblib": Joblib, "Appose": Appose, "ProcessPoolExecutor": ProcessPool}
CONTENDERS = {
    OURS: Wetlands,
    AUTO: WetlandsAuto,
    EXECUTOR: WetlandsExecutor,
    **PEERS,
    "no boundary": NoBoundary,
    "bare copy": BareCopy,
}

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "PYTHONPATH": FOLDER,
}
