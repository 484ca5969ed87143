"""Runs in the newest stack, which plays the host: the tests' own interpreter has few of these libraries."""

import contextlib
import logging
import tempfile

import facts

from wetlands_runtime import EnvironmentManager
from wetlands_transfer import TransferError


@contextlib.contextmanager
def hosting(path):
    """An environment at `path`, and the list of the warnings that are logged meanwhile."""
    handler, logged = logging.Handler(logging.WARNING), []
    handler.emit = lambda record: logged.append(record.getMessage())
    logging.getLogger("wetlands_transfer").addHandler(handler)
    try:
        with tempfile.TemporaryDirectory() as root, EnvironmentManager(root) as manager:
            yield manager.load("other", path), logged
    finally:
        logging.getLogger("wetlands_transfer").removeHandler(handler)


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
