"""Runs in the newest stack, which plays the host: the tests' own interpreter has few of these libraries."""

import contextlib
import tempfile

import facts

from wetlands_runtime import EnvironmentManager
from wetlands_transfer import TransferError
from wetlands_transfer.engine import forward_warnings


@contextlib.contextmanager
def hosting(path):
    """An environment at `path`, and the list of the warnings that are logged meanwhile."""
    logged = []
    forward_warnings(lambda topic, text: logged.append(text))  # not to the host of this host
    with tempfile.TemporaryDirectory() as root, EnvironmentManager(root) as manager:
        yield manager.load("other", path), logged


def exchange(path, library):
    """Send each output both ways. Return the pairs of facts that differ, the refusals and the warnings."""
    values, sent = facts.make(library)
    wrong, refused = {}, {}
    with hosting(path) as (env, logged):
        trips = [("to", name) for name in values]
        trips += [("from", name) for name in env.execute(facts.__file__, "names_in", library)]
        for direction, name in trips:
            try:
                if direction == "to":
                    pair = env.execute(facts.__file__, "facts", (values[name],)), sent[name]
                else:
                    value, expected = env.execute(facts.__file__, "one_of", (library, name))
                    pair = facts.facts(value), expected
            except TransferError as error:
                refused[direction, name] = str(error).partition("Remote traceback")[0]
            else:
                if pair[0] != pair[1]:
                    wrong[direction, name] = pair
    return wrong, refused, logged
