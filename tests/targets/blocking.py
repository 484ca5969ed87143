"""Values whose unpickling or cleanup waits on the host until a gate is opened."""

import os
import threading
import time

from wetlands_transfer import ArgumentTransferStrategy, TransferHandle

entered, gate = threading.Event(), threading.Event()
has_given_up = []


def block():
    entered.set()
    if not gate.wait(25):
        has_given_up.append(True)


def opened(host):
    return block() if os.getpid() == host else None


class SlowToOpen:
    def __init__(self, host):
        self.host = host

    def __reduce__(self):
        return opened, (self.host,)


class SlowToCleanUp(ArgumentTransferStrategy):
    name, types = "slow to clean up", (set,)

    def supports(self, value):
        return type(value) is set

    def prepare(self, value):
        return TransferHandle([*value])

    def finalize(self, payload):
        return set(payload)

    def cleanup_transfer(self, handle):
        block()


def pid():
    return os.getpid()


def sleep(_):
    time.sleep(600)


def slow_to_open(host):
    return SlowToOpen(host)


def items_slow_to_open(host):
    yield from ("first", SlowToOpen(host), "third")
