"""Models, filters and talkative functions."""

import contextlib
import logging
import os
import sys
import time
import warnings

import numpy as np


class Model:
    """It notes its birth and its death in a file, and is part of a cycle, as real models are."""

    def __init__(self, journal, weights=1, fail_once=None):
        self.journal = None
        if fail_once is not None and not os.path.exists(fail_once):
            open(fail_once, "w").close()
            weights += 100
            raise KeyError("no such model")
        self.journal, self.weights, self.cycle = journal, weights, self
        self.note("made")

    def __del__(self):
        self.note("freed")

    def note(self, event):
        if self.journal is not None:
            with open(self.journal, "a") as file:
                file.write(f"{event} {os.getpid()}\n")

    def predict(self, value, plus=0, task=None):
        task.update("predicting")
        return value * np.sum(self.weights) + plus

    def count(self, stop):
        yield from range(stop)


def apply(value, model, plus=0):
    return value * np.sum(model.weights) + plus


def dig(nest):
    return type(nest["models"][0]).__name__, nest["models"][0] is nest["models"][1]


def weights_of_what_is_sent():
    model = yield
    yield model.weights


def echo(*args, **kwargs):
    return args, kwargs


def scribble(item, array):
    before = float(array.sum())
    array += 1
    return before


def inverse(number, *_):
    return os._exit(1) if number == "die" else 1 / number


def box_filter(tile, reach):
    """Sums of whole numbers, so that their order does not matter."""
    total = tile.astype(np.int64)
    for axis, steps in enumerate(reach):
        padded = np.pad(total, [(steps * (each == axis),) * 2 for each in range(total.ndim)], "edge")
        total = sum(padded.take(range(at, at + tile.shape[axis]), axis) for at in range(2 * steps + 1))
    return np.asarray(total)


def components(tile, connectivity=1, dtype=np.int32):
    from scipy import ndimage

    return ndimage.label(tile, ndimage.generate_binary_structure(tile.ndim, connectivity))[0].astype(dtype)


def shuffled_cells(tile):
    """Labels as a model would give them: other numbers in every tile, and outlines that differ a bit."""
    labels = np.where(tile > 0, (tile * 7919 + tile.sum()) % 100_003 + 1, 0)
    labels[:, [0, -1]] *= np.arange(len(tile))[:, None] % 5 > 0
    return labels


def fail_on(tile, value, how="raise"):
    if tile.flat[0] == value:
        if how == "raise":
            raise ArithmeticError("bad tile")
        return os._exit(1) if how == "die" else tile[1:]
    return tile + 1


def invert_in_place(tile):
    tile *= -1
    return tile


def talk():
    print("printed")
    warnings.warn("warned", stacklevel=1)
    logging.getLogger("seg.model").info("loaded %d%%", 100)
    logging.getLogger("seg.model").debug("detail")
    logging.basicConfig()
    try:
        raise KeyError("cause")
    except KeyError:
        logging.exception("two\nlines")


def bars(nested):
    from tqdm import tqdm

    for step in tqdm(range(300), desc="outer", mininterval=0):
        for _ in tqdm(range(3), desc="inner", mininterval=0, leave=False) if nested else ():
            pass
        if step == 150:
            tqdm.write("halfway", file=sys.stderr)


def blas_threads():
    np.ones((300, 300)) @ np.ones((300, 300))
    return len(os.listdir("/proc/self/task"))


def nap(seconds):
    time.sleep(seconds)
    return os.getpid()


def kill_and_wait(pid):
    import psutil

    worker = psutil.Process(pid)
    worker.kill()
    with contextlib.suppress(psutil.NoSuchProcess):
        while worker.status() != psutil.STATUS_ZOMBIE or worker.num_threads() > 1:
            time.sleep(0.01)


class Fatal:
    """Whoever receives it kills its sender."""

    def __reduce__(self):
        return kill_and_wait, (os.getpid(),)


def fatal_once(size, marker):
    if os.path.exists(marker):
        return np.ones(size, "u1")
    open(marker, "w").close()
    return Fatal()
