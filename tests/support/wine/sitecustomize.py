"""Give Wine the coarse clock of Windows. Dask waits until it reads one time five times, and so for ever."""

import time

_fine = time.time
time.time = lambda: int(_fine() * 64) / 64
