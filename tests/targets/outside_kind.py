"""The worker's side of a kind of call, an attachment and a message that the package knows nothing of."""

from __future__ import annotations

from typing import NamedTuple


class Lap(NamedTuple):
    number: int


def repeat(task, blobs):
    """Apply the function to its own result, as often as the options say."""
    function, values = task.open(blobs)
    for number in range(task.call.options[0]):
        values = [task.invoke(function, values)]
        task.send(Lap(number))
    return values[0]


def add_first(task, amount, blobs):
    task.steps.append(lambda function, values: (function, [values[0] + amount]))
