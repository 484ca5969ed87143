"""Each of these is a program of its own, since `multiprocessing` leaves a helper process until it ends."""

import pytest

from support import run_program

pytestmark = pytest.mark.needs("long")


def test_the_proxies_of_a_manager_work_even_nested_or_dropped(tmp_path):
    source = """
        import multiprocessing
        from wetlands_runtime import EnvironmentManager

        def report(queue, counts, dropped):
            counts["cells"].append(dropped["n"])
            queue.put("done")

        if __name__ == "__main__":
            with multiprocessing.Manager() as shared, EnvironmentManager() as manager:
                queue, counts = shared.Queue(), shared.dict(cells=shared.list())
                future = manager.main_environment.executor().submit(report, queue, counts, shared.dict(n=12))
                future.result()
                print(queue.get(timeout=20), *counts["cells"][:])
    """
    assert run_program(source, tmp_path).stdout.split() == ["done", "12"]


def test_a_pipe_and_a_plain_queue_are_refused_with_advice(tmp_path):
    source = """
        import multiprocessing
        from wetlands_runtime import EnvironmentManager

        with EnvironmentManager() as manager:
            for value in (multiprocessing.Pipe()[0], multiprocessing.Queue(), multiprocessing.Lock()):
                print(manager.main_environment.executor().submit(id, value).exception())
    """
    assert run_program(source, tmp_path).stdout.count("multiprocessing.Manager()") == 3


def test_a_worker_leaves_the_hosts_shared_memory_alone(tmp_path):
    source = """
        from multiprocessing import resource_tracker, shared_memory
        from wetlands_runtime import EnvironmentManager

        def read(block, numbers):
            if hasattr(resource_tracker._resource_tracker, "_stop") and sys.platform != "win32":
                resource_tracker._resource_tracker._stop()  # as at the worker's end, but we wait for it
            return block.buf[0], numbers[1]

        import sys
        block, numbers = shared_memory.SharedMemory(create=True, size=8), shared_memory.ShareableList([1, 2])
        block.buf[0] = 5
        with EnvironmentManager() as manager:
            print(*manager.main_environment.executor().submit(read, block, numbers).result())
        for each in (block, numbers.shm):
            each.close()
            each.unlink()  # which fails if it has gone
    """
    assert run_program(source, tmp_path).stdout.split() == ["5", "2"]
