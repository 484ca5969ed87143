"""The demo itself: the whole product once, on a real image.

Every figure that it prints was measured in this run, and every array that came back was compared.
"""

from __future__ import annotations

import contextlib
import os
import platform
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from wetlands_transfer import TransferError

from ...environment import Environment
from ...environment_manager import EnvironmentManager
from ...exceptions import ExecutionException
from ...features.progress import bar_class
from ...provision.typed_recipe import Recipe
from ..text import format_size, print_table
from . import leftovers, pictures

STRATEGIES = ("shared_memory", "pickle", "file", "zarr", "imageio")
# NumPy 1 has no wheels for Python 3.13 and later.
RECIPE: Recipe = {"python": ">=3.9,<3.13", "pip": ["numpy<2", "scikit-image", "zarr"]}
CODECS_RECIPE: Recipe = {"pip": ["tifffile", "imagecodecs"]}

_TASKS = Path(__file__).with_name("tasks.py")
_PLANE = (512, 1024)  # 1 MiB of uint16
_CALLS = 2


def run(root: Path, source: Path | None, output: Path, size: int) -> int:
    """Run the demo, and return its exit status."""
    _check_output(source, output)
    image = None if source is None else read_image(root, source)  # a bad file fails before the large build
    with leftovers.watch() as left, EnvironmentManager(root) as manager:
        print("1. An environment with NumPy 1 and scikit-image", flush=True)
        env = manager.create("demo", RECIPE, isolated=True)
        theirs = env.execute(_TASKS, "versions")
        print(f"   host:    Python {platform.python_version()}, NumPy {np.__version__}")
        print("   worker: ", ", ".join(f"{name} {version}" for name, version in theirs.items()))

        print(f"\n2. Segmenting {source or 'the cell image of scikit-image'} there", flush=True)
        plane = _segment(env, image, output)

        planes = size // 2**20
        print(f"\n3. A {format_size(planes * 2**20)} stack, there and back by each strategy", flush=True)
        is_exact = _compare(env, _stack(plane, planes))
    print("\n4. Left behind:", "; ".join(left) or "no process, no shared memory, no temporary file")
    print("   The environment is kept for next time. To remove it: wetlands-transfer envs remove demo")
    return 0 if is_exact and not left else 1


def read_image(root: Path, source: Path) -> Any:
    """The user's image as one plane. Only those whose TIFF needs imagecodecs have to download it."""
    with contextlib.suppress(pictures.MissingCodecError):
        return pictures.read_plane(source)
    print(
        f"{source} is compressed in a way that needs imagecodecs. Reading it in the environment demo-codecs"
    )
    with EnvironmentManager(root) as manager:
        env = manager.create("demo-codecs", CODECS_RECIPE, isolated=True)
        try:
            image, axes = env.execute(_TASKS, "read_tiff", (str(source),))
        except ExecutionException as error:
            raise pictures.BadImageError(
                f"cannot read {source}: {error.exception}. Give a TIFF or a PNG."
            ) from error
        return pictures.as_plane(source, image, axes)


def _check_output(source: Path | None, output: Path) -> None:
    if source is not None and source.exists() and output.exists() and output.samefile(source):
        raise FileExistsError(f"the picture would replace {source}. Choose another name with --output.")
    if output.suffix.lower() != ".png" or output.is_dir() or not os.access(output.parent, os.W_OK):
        raise OSError(
            f"cannot save a PNG as {output}. Give --output a .png name in a folder that you can write."
        )


def _segment(env: Environment, image: Any, output: Path) -> Any:
    """Segment and draw the image, and return it as 16 bits that hold no shared memory."""
    if image is None:
        image = env.execute(_TASKS, "sample")
    result = env.execute(_TASKS, "segment", (image,))
    pictures.save_result(output, image, result["labels"], result["outlines"])
    count = int(result["labels"].max())
    print(
        f"   {image.shape[1]} x {image.shape[0]} pixels, {count} object{'' if count == 1 else 's'}: {output}"
    )
    values = image.astype(np.float64) - float(image.min())
    return (values * (65535 / (values.max() or 1))).astype(np.uint16)


def _stack(image: Any, planes: int) -> Any:
    """Planes tiled from the image. No two are alike, so a misplaced one would be noticed."""
    rows, columns = (np.arange(length) % have for length, have in zip(_PLANE, image.shape))
    return image[np.ix_(rows, columns)] ^ np.arange(planes).astype(np.uint16)[:, None, None]


def _compare(env: Environment, stack: Any) -> bool:
    rows = [("strategy", "first call", "second call", "throughput", "result")]
    layout = "   {desc} {bar:20} {n}/{total} calls, {elapsed}"
    with bar_class()(total=len(STRATEGIES) * _CALLS, bar_format=layout, leave=False, mininterval=0) as bar:
        for name in STRATEGIES:
            bar.set_description_str(f"{name:13}")
            seconds = []
            try:
                for _ in range(_CALLS):
                    seconds.append(_round_trip(env, stack, name))
                    bar.update()
            except TransferError as error:  # such as too little room; the others may still work
                bar.write(f"   {name}: {error}", file=sys.stderr)
                rows.append((name, "-", "-", "-", "failed"))
            else:
                rate = f"{format_size(2 * stack.nbytes / seconds[-1])}/s"
                rows.append((name, f"{seconds[0]:.3f} s", f"{seconds[-1]:.3f} s", rate, "exact"))
    print_table(rows, right=(1, 2, 3), indent="   ")
    print("   A strategy is a way of sending an array. A call sends the stack, inverts it and returns it.")
    print("   Throughput is for the second call, and counts the data in both directions.")
    return all(row[-1] == "exact" for row in rows[1:])


def _round_trip(env: Environment, stack: Any, strategy: str) -> float:
    started = time.perf_counter()
    result = env.execute(_TASKS, "invert", (stack,), transfer=strategy)
    seconds = time.perf_counter() - started
    is_alike = (result.shape, result.dtype) == (stack.shape, stack.dtype)
    if not is_alike or not all(np.array_equal(got, ~sent) for got, sent in zip(result, stack)):
        raise TransferError("the stack came back changed.")
    return seconds
