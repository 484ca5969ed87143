"""Code as a script or a notebook has it. Each `case_` returns plain data, the same wherever it runs."""

import abc
import asyncio
import collections
import contextlib
import dataclasses
import enum
import functools
import math
import typing
import xml.dom.minidom
from fractions import Fraction as Ratio

SCALE = 3
TABLE = {"gain": [1, 2.5]}

add, subtract = (lambda a, b: a + b), (lambda a, b: a - b)
accented = ("é漢", lambda: "ü")[1]
curried = lambda a, b=lambda: 5: lambda c: a + b() + c  # noqa: E731
# fmt: off
spread = {"key": lambda x:
          x * SCALE  # a comment
          + 1, "other": lambda x: -x}["key"]
# fmt: on


def case_globals_and_imports():
    return SCALE * TABLE["gain"][1], math.floor(2.5), str(Ratio(1, 3))


def case_submodule():
    return xml.dom.minidom.parseString("<pond/>").documentElement.tagName


def case_lambdas():
    return add(5, 3), subtract(5, 3), accented(), curried(1)(2), spread(2)


def counter(start):
    count = start

    def step(by=1, *, times=2):
        nonlocal count
        count += by * times
        return count

    def read():
        """Text whose indentation matters."""
        return (
            count,
            """a
  b""",
        )

    return step, read


step, read = counter(10)


def case_closures_share_their_variable():
    before = read()[0]
    return step() - before, step(2, times=3) - before, read()[0] - before, read()[1]


def factorial(n):
    return 1 if n < 2 else n * factorial(n - 1)


def is_even(n):
    return n == 0 or is_odd(n - 1)


def is_odd(n):
    return n != 0 and is_even(n - 1)


def make_countdown():
    def countdown(n):
        return [n, *countdown(n - 1)] if n else []

    return countdown


countdown = make_countdown()


def case_recursion():
    return factorial(6), is_even(9), is_odd(9), countdown(3)


def doubled(function):
    @functools.wraps(function)
    def wrapper(*args):
        return 2 * function(*args)

    wrapper.marked = True
    return wrapper


@doubled
@doubled
def one_more(x):
    return x + 1


@functools.lru_cache(maxsize=64)
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


@contextlib.contextmanager
def bracket(log):
    log.append("in")
    yield
    log.append("out")


def case_decorators():
    log = []
    with bracket(log):
        log.append(one_more(1))
    return log, one_more.__name__, one_more.marked, fibonacci(60), fibonacci.cache_info().maxsize


@functools.singledispatch
def depth(value):
    return 0


@depth.register
def _(value: list):
    return 1 + max(map(depth, value))


def case_single_dispatch():
    return depth([1, [2, [3]]])


def case_generators_and_coroutines():
    async def numbers():
        for number in range(3):
            yield number * SCALE

    async def gather():
        return [number async for number in numbers()]

    return (
        asyncio.run(gather()),
        sum(x * SCALE for x in range(4)),
        {x: SCALE for x in "ab" if x in {"a", "c"}},
    )


class Shape(abc.ABC):
    sides = 0

    def __init__(self, size):
        self.__size = size

    @abc.abstractmethod
    def area(self): ...

    @property
    def size(self):
        return self.__size

    @classmethod
    def unit(cls):
        return cls(1)

    @staticmethod
    def square(size):
        return Square(size)


Shape.register(range)


class Square(Shape):
    sides = 4

    class Style:
        colour = "green"

    def __init__(self, size):
        super().__init__(size * 2)

    def area(self):
        return self.size**2

    @functools.cached_property
    def perimeter(self):
        return self.sides * self.size


Square.added_later = "yes"
SQUARE = Square(5)


def case_classes():
    made = Shape.square(2)
    facts = (SQUARE.area(), made.perimeter, Square.unit().size, Square.Style.colour, Square.added_later)
    return (
        facts,
        isinstance(SQUARE, Shape),
        isinstance(range(1), Shape),
        Shape.__abstractmethods__,
        vars(made),
    )


class Counting(type):
    def label(cls):
        return cls.__name__.upper()


class Named(metaclass=Counting):
    __slots__ = ("name",)


NAMED = Named()
NAMED.name = "heron"
T = typing.TypeVar("T")


class Box(typing.Generic[T]):
    def __eq__(self, other):
        return True


class Sized(typing.Protocol):
    def size(self): ...


class Options(typing.TypedDict):
    depth: int


class TooDeepError(ValueError):
    pass


def case_unusual_classes():
    kinds = (Named.label(), NAMED.name, hasattr(NAMED, "__dict__"), Box[int]() == 1, Box.__hash__)
    return kinds, Sized._is_protocol, Options(depth=1), issubclass(TooDeepError, ValueError)


@dataclasses.dataclass(frozen=True, order=True)
class Point:
    x: int
    y: float = 0.5
    dimensions: typing.ClassVar[int] = 2


@dataclasses.dataclass
class Track:
    start: Point
    scale: dataclasses.InitVar[int] = 1
    steps: typing.List[Point] = dataclasses.field(default_factory=list, repr=False, metadata={"unit": "px"})  # noqa: UP006

    def __post_init__(self, scale):
        self.steps.append(Point(self.start.x * scale))

    def label(self):
        return NamedTrack(self.start)


@dataclasses.dataclass
class NamedTrack(Track):
    name: str = "first"

    def __repr__(self):
        return f"<{self.name}>"


def case_dataclasses():
    track = NamedTrack(Point(2), 4)
    try:
        track.start.x = 0
    except dataclasses.FrozenInstanceError:
        frozen = True
    steps = dataclasses.fields(Track)[1]
    return (
        (repr(track), repr(Track(Point(1))), dataclasses.asdict(track), track.label() == track, frozen),
        (Point(1) < Point(2), len({Point(1), Point(1)}), Point.dimensions, Point.y),
        (dict(steps.metadata), steps.default is dataclasses.MISSING),
    )


class Colour(enum.Enum):
    RED = 1
    CRIMSON = RED
    BLUE = enum.auto()

    def shout(self):
        return self.name + "!"

    @classmethod
    def _missing_(cls, value):
        return cls.RED


class Channel(str, enum.Enum):
    DAPI = "dapi"


class Access(enum.IntFlag):
    READ = 1
    WRITE = 2


class Lens(enum.Enum):
    WIDE = (10, 0.3)

    def __init__(self, power, aperture):
        self.power = power


class Level(int, enum.Enum):
    LOW = (1, "low")

    def __new__(cls, number, text):
        member = int.__new__(cls, number)
        member._value_, member.text = number, text
        return member


FAVOURITE = Colour.BLUE


def case_enums():
    colours = (FAVOURITE is Colour(2), Colour.CRIMSON.shout(), Colour(9).name, [each.name for each in Colour])
    others = (Channel("dapi").upper(), int(Access.READ | Access.WRITE), Lens.WIDE.power, Lens.WIDE.value)
    return colours, others, Level(1).text, Level.LOW + 1


Pair = collections.namedtuple("Pair", "left right", defaults=[7])


class Span(typing.NamedTuple):
    start: int
    stop: int = 9

    def length(self):
        return self.stop - self.start


class LongPair(Pair):
    def total(self):
        return sum(self)


SPAN = Span(1, 4)


def case_named_tuples():
    return (
        repr(Pair(1)),
        Span(2).length(),
        SPAN._replace(stop=2).length(),
        SPAN._asdict(),
        LongPair(1).total(),
    )


Label = typing.NewType("Label", int)


@typing.runtime_checkable
class HasArea(typing.Protocol):
    def area(self): ...


@typing.runtime_checkable
class HasSides(HasArea, typing.Protocol):
    sides: int


def case_new_types_and_protocols():
    answers = [isinstance(value, kind) for value in (SQUARE, "text") for kind in (HasArea, HasSides)]
    return Label(4), Label.__supertype__, answers, issubclass(Square, HasArea), issubclass(str, HasArea)


@dataclasses.dataclass
class Node:
    ratio: Ratio
    parent: typing.Optional["Node"] = None
    colour: "Colour" = Colour.RED


def annotated(node: Node, label: Label, ratios: "typing.Sequence[Ratio]") -> typing.Union[Span, None]:  # noqa: UP007
    return None


def case_annotations():
    function, fields = typing.get_type_hints(annotated), typing.get_type_hints(Node)
    return (
        (function["node"] is Node, function["label"].__name__, typing.get_args(function["ratios"])),
        [each.__name__ for each in typing.get_args(function["return"])],
        (fields["ratio"], typing.get_args(fields["parent"])[0] is Node, fields["colour"] is Colour),
        [field.name for field in dataclasses.fields(Node) if field.type is Ratio],
    )


class Timed:
    def __init__(self, function):
        functools.update_wrapper(self, function)

    def __call__(self, *args):
        return self.__wrapped__(*args)


@Timed
def tripled(x: int) -> int:
    return 3 * x


def case_a_decorator_that_is_a_class():
    return tripled(2), tripled.__name__


class Describer:
    @functools.singledispatchmethod
    def describe(self, value):
        return "something"

    @describe.register(int)
    def _(self, value):
        return "a number"


def case_single_dispatch_methods():
    return Describer().describe(1), Describer().describe("")
