"""Find the size from which shared memory beats the socket, for `resolution.SHARED_MEMORY_BYTES`."""

import functools

from contenders import WORKLOADS
from driver import image, round_trip
from timing import duration, in_turn

from wetlands_runtime import EnvironmentManager

if __name__ == "__main__":
    with EnvironmentManager() as manager:
        execute = functools.partial(manager.main_environment.execute, WORKLOADS, "invert")
        for kib in (32, 64, 128, 256, 512, 1024):
            calls = [functools.partial(execute, transfer=name) for name in ("pickle", "shared_memory")]
            socket, shared = in_turn(
                500, *(functools.partial(round_trip, c, image(kib << 10)) for c in calls)
            )
            print(f"{kib} KiB round trip: pickle {duration(socket)}, shared memory {duration(shared)}")
