"""A user's program for type checkers. They must object to the lines marked "wrong", and to no others."""

from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any

from typing_extensions import assert_type

from wetlands_runtime import EnvironmentManager, Recipe, RemoteFunction, RemoteTaskHandle, Stream, Task

manager = EnvironmentManager()
env = manager.create("seg", {"python": "3.9", "pip": ["numpy", {"name": "torch", "dependencies": False}]})
recipe: Recipe = {"conda": ["scipy"], "local": [Path("mine"), {"path": "other", "editable": False}]}
loaded: dict[str, Any] = {}
manager.create("a", recipe)
manager.create("b", loaded)
manager.create("c", deps=env.export())
manager.create("d", Path("pixi.toml"))
manager.create("e", {"pyhton": "3.9"})  # wrong
manager.submit_create("f", {"python": 3.9})  # wrong
env.install({"pipp": ["numpy"]})  # wrong
misspelt: Recipe = {"chanels": ["bioconda"]}  # wrong


class Model:
    def __init__(self, name: str) -> None:
        self.name = name


@env.function
def segment(image: list[int], size: int = 30, task: RemoteTaskHandle | None = None) -> str:
    return str(image)


@env.function(retries=1, timeout=2.5)
def measure(text: str, *, scale: float) -> float:
    return scale


@env.function
async def fetch(address: str) -> bytes:
    return b""


@env.function
def frames(path: Path) -> Iterator[int]:
    yield 1


@env.function()
async def events() -> AsyncIterator[str]:
    yield ""


class Filter:
    @env.function
    def apply(self, value: int) -> int:
        return value


load = env.function("seg.py", "load")
any_function: RemoteFunction[..., str] = segment
assert_type(segment([1], size=2), str)
assert_type(segment.__wrapped__([1]), str)
assert_type(segment.submit([1]), Task[str])
assert_type(next(segment.map([[1]], chunksize="auto")), str)
assert_type(measure(load.resident(1, a=2), scale=1), float)
assert_type(fetch("here"), bytes)
assert_type(frames.stream(Path()), Stream[int])
assert_type(events.stream(), Stream[str])
assert_type(Filter().apply(1), int)
assert_type(env.function(env.function(Model).resident("nuclei"), "predict")(1), Any)
segment.map_tiles([1], tile={"y": 2}, axes="y->y", labels=True)

segment("image")  # wrong
segment([1], sise=2)  # wrong
segment.submit()  # wrong
measure("a")  # wrong
number: int = segment([1])  # wrong
frames.stream("path")  # wrong
env.function(Model).resident(3)  # wrong
Filter().apply("1")  # wrong
segment.map([[1]], orderd=False)  # wrong
segment.submit_tiles([1], tile=1, lables=True)  # wrong
env.function(timout=1)  # wrong
