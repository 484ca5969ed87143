"""The native part copies exactly, and the package installs with it or without it."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import zipfile

import numpy as np
import pytest
import uv
from hypothesis import given
from hypothesis import strategies as st

from wetlands_transfer.memory import copying, native
from wetlands_transfer.system.limits import cores

from support import ROOT, run_program, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the native part is for Linux")

MIB = 1 << 20
SOURCE = np.random.default_rng(0).integers(1, 256, 10 * MIB, np.uint8)


@pytest.mark.needs("compiler")
@given(st.integers(0, 99), st.integers(0, 99), st.integers(0, 300) | st.integers(9 * MIB, 9 * MIB + 300))
def test_a_streaming_copy_at_any_alignment_writes_its_range_and_no_more(start, at, size):
    target = np.zeros(size + 200, np.uint8)
    native.load().copy(target.ctypes.data + at, SOURCE.ctypes.data + start, size)
    assert np.array_equal(target[at : at + size], SOURCE[start : start + size])
    assert not target[:at].any() and not target[at + size :].any()


@pytest.mark.parametrize("setting", [pytest.param("1", marks=pytest.mark.needs("compiler")), "0"])
def test_large_arrays_are_copied_alike_in_every_order(monkeypatch, setting):
    monkeypatch.setenv("WETLANDS_NATIVE", setting)
    monkeypatch.setattr(copying, "_PIECE_BYTES", 3 * MIB + 1)
    assert isinstance(native.load(), native.NativeLibrary) == (setting == "1")
    plane = SOURCE.view(">u2").reshape(1024, -1)
    for source in (plane, plane.T, plane[::-1]):
        for order in "CF":
            target = np.zeros_like(source, order=order)
            copying.copy_array(target, source)
            assert np.array_equal(target, source)


@pytest.mark.needs("compiler", "index")
@pytest.mark.parametrize("compiler", ["cc", "no-such-compiler"])
def test_a_wheel_is_built_from_the_source_archive_with_or_without_a_compiler(tmp_path, compiler):
    command = [uv.find_uv_bin(), "build", "--quiet", "--python", sys.executable, "--out-dir", tmp_path, ROOT]
    subprocess.run(command, env={**os.environ, "CC": compiler}, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert wheel.name.endswith("-any.whl") == (compiler != "cc")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "installed")
    program = """
        import numpy as np
        from wetlands_runtime import EnvironmentManager, cli
        task = EnvironmentManager().main_environment.submit("numpy", "invert", np.zeros(1 << 24, "u1"))
        assert (task.wait_for().result == 255).all()
        print(task.transfers[-1].reason)
        cli.main(["doctor"])
    """
    printed = run_program(program, tmp_path, env={"PYTHONPATH": str(tmp_path / "installed")}).stdout
    assert printed.count("handed over" if compiler == "cc" else "the native part was not built") >= 2


@pytest.mark.needs("compiler")
@pytest.mark.skipif(cores() < 2, reason="one core has no copying threads")
def test_copying_threads_block_the_programs_signals_but_not_their_own_faults():
    source, target, stop = np.ones(64 * MIB, np.uint8), np.empty(64 * MIB, np.uint8), threading.Event()

    def copy():
        while not stop.is_set():
            copying.copy_array(target, source)

    def mask_of_a_helper():
        for thread in set(os.listdir("/proc/self/task")) - known:
            with contextlib.suppress(OSError), open(f"/proc/self/task/{thread}/status") as status:
                mask = next(int(line.split()[1], 16) for line in status if line.startswith("SigBlk"))
                # The C library blocks every signal while a thread starts and ends.
                if mask and not any(mask >> (fault - 1) & 1 for fault in (signal.SIGSEGV, signal.SIGBUS)):
                    return mask
        return None

    copier = threading.Thread(target=copy)
    known = set(os.listdir("/proc/self/task"))
    copier.start()
    try:
        assert wait_until(mask_of_a_helper) >> (signal.SIGINT - 1) & 1
    finally:
        stop.set()
        copier.join()


@pytest.mark.needs("compiler")
def test_an_array_whose_pages_come_from_a_fault_handler_can_be_an_argument(tmp_path):
    (tmp_path / "pager.c").write_text(
        """
        #include <signal.h>
        #include <sys/mman.h>
        static void open_page(int number, siginfo_t *fault, void *unused) {
            mprotect((void *)((size_t)fault->si_addr / 4096 * 4096), 4096, PROT_READ);
        }
        void close_pages(void *start, size_t size) {
            struct sigaction action = {.sa_flags = SA_SIGINFO, .sa_sigaction = open_page};
            sigaction(SIGSEGV, &action, 0);
            mprotect(start, size, PROT_NONE);
        }
        """
    )
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "pager.so", "pager.c"], cwd=tmp_path, check=True)
    program = """
        import ctypes, mmap, numpy as np
        from wetlands_runtime import EnvironmentManager

        close_pages = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t)(
            ("close_pages", ctypes.CDLL("./pager.so"))
        )
        expected = np.arange(3 << 20)
        image = np.frombuffer(mmap.mmap(-1, expected.nbytes, mmap.MAP_PRIVATE), expected.dtype)
        image[:] = expected
        env = EnvironmentManager().main_environment
        for transfer in ("shared_memory", "pickle"):
            close_pages(image.ctypes.data, image.nbytes)
            assert env.execute("numpy", "array_equal", (image, expected), transfer=transfer)
    """
    run_program(program, tmp_path)
