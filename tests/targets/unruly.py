"""Functions that die, or misbehave."""

import concurrent.futures
import ctypes
import multiprocessing
import os
import subprocess
import sys
import threading
import time

from wetlands_transfer import ArgumentTransferStrategy


def kill_myself():
    os.kill(os.getpid(), 9)  # SIGKILL; or on Windows, TerminateProcess with that exit code


class Fatal(ArgumentTransferStrategy):
    """Kills the worker that prepares or finalizes a set, and so in the middle of a message."""

    name = "fatal"

    def __init__(self):
        self.host = os.getpid()

    def prepare_arg(self, value):
        return value if os.getpid() == self.host else kill_myself()

    restore_arg = prepare_arg


def start_children():
    """One in the worker's process group, and one that leaves it."""
    command = [sys.executable, "-S", "-c", "import time; time.sleep(600)"]
    return [subprocess.Popen(command, start_new_session=detached).pid for detached in (False, True)]


def start_slow_dier(detached):
    """Start a child that owns a temporary file, and has threads and much memory to give back as it dies."""
    program = (
        "import threading, time; from wetlands_transfer.system import scratch\n"
        "ballast = b'x' * (512 << 20); open(scratch.new_path(), 'w').close()\n"
        "threading.Thread(target=time.sleep, args=[600]).start(); print(flush=True); time.sleep(600)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}  # so that the host waits for none
    child = subprocess.Popen([sys.executable, "-c", program], start_new_session=detached, **pipes)
    with child.stdout:
        assert child.stdout.readline()
    return child.pid


def die_computing(array):
    array.sum()
    kill_myself()


def die_writing(array):
    return [array, {"fatal"}]


def die_sending(size):
    """Die when part of a large frame is in the socket."""
    main = threading.main_thread().ident

    def watch():
        while sys._current_frames()[main].f_code.co_name != "_write_large":
            time.sleep(0.0005)
        kill_myself()

    threading.Thread(target=watch, daemon=True).start()
    return bytes(size)


def hang():
    """PyDLL keeps the GIL."""
    ctypes.PyDLL("kernel32").Sleep(600_000) if sys.platform == "win32" else ctypes.PyDLL(None).sleep(600)


def hold_everything(*args, task):
    """Own a segment and a file of each kind, start children, and hang with the GIL."""
    import numpy as np

    from wetlands_transfer import registry

    names = ("shared_memory", "file", "zarr", "imageio")
    _held = [registry.get_strategy_by_name(name).prepare(np.ones((600, 600), "u2")) for name in names]
    task.update(" ".join(map(str, [os.getpid(), *start_children()])))
    hang()


def note_and_hang(*held):
    with open("log", "a") as file:
        file.write("x")
    hang()


def misbehave(image, how, task):
    """Run the code `how` with an argument and an output in flight."""
    task.set_output("image", image)
    return [image, eval(how)]


class Hostile(Exception):
    def __init__(self, needs, two):
        self.lock = threading.Lock()

    def __str__(self):
        raise RuntimeError

    __repr__ = __str__


def raise_hostile():
    raise Hostile(1, 2)


def raise_huge():
    raise ValueError("\udcff" * 30_000_000)


def raise_circular():
    first, second = KeyError(1), KeyError(2)
    first.__cause__, second.__cause__ = second, first
    raise first


def recurse():
    return recurse()


def interrupt():
    raise KeyboardInterrupt


def flood():
    for stream in (1, 2):
        os.write(stream, b"\xff" * 3_000_000 + b"\n" + b"line\n" * 2000)
    return "done"


def read_stdin():
    return sys.stdin.read(), os.read(0, 10)


def close_streams():
    sys.stdout.close()
    os.close(2)


def square(number):
    return number * number


def own_pool(method):
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        return list(pool.map(square, range(4)))


def fork_and_meddle(array, how, task):
    """The child scribbles on the argument, talks to the host, and ends in the given way."""
    child = os.fork()
    if child == 0:
        array[...] = 99
        task.update("from the child")
        task.set_output("child", array)
        if how == "exit":
            sys.exit(0)
        return array
    assert os.waitpid(child, 0)[1] == 0
    return array


def garble(data):
    from wetlands_runtime.worker.state import current_worker

    connection = current_worker().connection
    connection._channel._socket.sendall(data)
    time.sleep(600)
