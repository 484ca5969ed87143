import gc
import os
import pickle
import sys

import numpy as np
import pytest
from targets import everyday

from wetlands_runtime import ExecutionException
from wetlands_runtime.wire.channel import Channel
from wetlands_transfer import TransferError

from support import LARGE, TARGETS, wait_until
from support.residents import check_every_kind_of_call

EVERYDAY = everyday.__file__

pytestmark = pytest.mark.portable


@pytest.fixture
def journal(tmp_path):
    (tmp_path / "journal").touch()
    return tmp_path / "journal"


def pids(journal, event):
    return sorted(int(line.split()[1]) for line in journal.read_text().splitlines() if line.startswith(event))


def test_it_is_made_once_for_every_kind_of_call(env, journal):
    weights = np.ones(3)
    model = env.resident(EVERYDAY, "Model", (journal,), {"weights": weights})
    weights[:] = 0
    assert pids(journal, "made") == []
    check_every_kind_of_call(env, model)
    assert env.execute(EVERYDAY, "dig", ({"models": [model, model]},), transfer="file") == ("Model", True)
    assert pids(journal, "made") == [env.execute("os", "getpid")]


def test_it_can_be_sent_into_a_stream_and_into_another_resident(env, journal):
    with env.stream(EVERYDAY, "weights_of_what_is_sent") as stream:
        next(stream)
        assert stream.send(env.resident(EVERYDAY, "Model", (journal, 5))) == 5
    outer = env.resident("builtins", "dict", kwargs={"inner": env.resident(EVERYDAY, "Model", (journal, 7))})
    assert env.executor().submit(lambda models: models["inner"].weights, outer).result() == 7


@pytest.mark.parametrize("how", ["cleanup", "drop"])
def test_every_worker_frees_it(env, journal, how):
    env.launch(max_workers=2)
    gc.disable()
    try:
        model = env.resident(EVERYDAY, "Model", (journal, np.ones(LARGE)))
        with env.stream(model, "count", 2) as stream:
            next(stream)
            env.execute(model, "predict", 1)
            assert len(pids(journal, "made")) == 2
            env.cleanup(model) if how == "cleanup" else None
            del model
            assert next(stream) == 1
            assert pids(journal, "freed") == []  # a call that was given it is still running
        del stream
        wait_until(lambda: pids(journal, "freed") == pids(journal, "made"))
    finally:
        gc.enable()


def test_a_busy_worker_frees_it_after_its_task(env, journal):
    model = env.resident(EVERYDAY, "Model", (journal,))
    env.execute(model, "predict", 1)
    with env.submit(TARGETS, "until_canceled"):
        env.cleanup(model)
    wait_until(lambda: pids(journal, "freed"))


def test_a_new_worker_makes_it_again(env, journal):
    model = env.resident(EVERYDAY, "Model", (journal, np.ones(LARGE)))
    assert env.execute(model, "predict", 1) == LARGE
    with pytest.raises(ExecutionException):
        env.execute("os", "_exit", 1)
    assert env.execute(model, "predict", 1) == LARGE
    env.exit()
    assert env.execute(model, "predict", 1) == LARGE
    assert len(set(pids(journal, "made"))) == 3


@pytest.mark.parametrize("size", [3, LARGE])
@pytest.mark.parametrize("as_target", [False, True])
def test_a_factorys_error_fails_the_call_and_the_next_tries_again(env, journal, tmp_path, size, as_target):
    model = env.resident(EVERYDAY, "Model", (journal, np.ones(size), tmp_path / "failed"))
    call = (model, "predict", 1) if as_target else (EVERYDAY, "apply", (1, model))
    with pytest.raises(ExecutionException, match="no such model") as caught:
        env.execute(*call)
    assert (caught.value.type_name, caught.value.category) == ("KeyError", "remote_exception")
    assert env.execute(*call) == size


def test_its_arguments_are_sent_once(env, journal, monkeypatch):
    model = env.resident(EVERYDAY, "Model", (journal, list(range(100_000))))
    sizes, send = [], Channel.send

    def measure(self, message, task=0, blobs=()):
        sizes.append(sum(map(len, blobs)))
        send(self, message, task, blobs)

    monkeypatch.setattr(Channel, "send", measure)
    for _ in range(3):
        env.execute(EVERYDAY, "apply", (1, model))
    assert sum(size > 10_000 for size in sizes) == 1


def test_each_thread_of_an_in_process_pool_has_its_own(env, journal):
    env.launch(in_process=True, max_workers=2)
    model = env.resident(EVERYDAY, "Model", (journal, 3))
    with env.stream(model, "count", 2) as stream:
        next(stream)
        assert env.execute(EVERYDAY, "apply", (1, model)) == 3
    assert pids(journal, "made") == [os.getpid()] * 2


def test_misuse_is_refused(env, manager, journal):
    model = env.resident(EVERYDAY, "Model", (journal,))
    with pytest.raises(ExecutionException, match="Did you mean 'predict'"):
        env.execute(model, "predikt")
    with pytest.raises(TypeError, match="exists only in workers"):
        pickle.dumps(model)
    with pytest.raises(TransferError, match=r"args\[0\]"):
        env.resident(EVERYDAY, "Model", (n for n in ()))
    other = manager.load("other", sys.executable)
    for call in [(model, "predict", 1), (EVERYDAY, "apply", (1, model))]:
        with pytest.raises(TransferError, match="another environment"):
            other.execute(*call)
    env.cleanup(model)
    env.cleanup(model)
    for call in [(model, "predict", 1), (EVERYDAY, "apply", (1, model))]:
        with pytest.raises(TransferError, match="cleaned up"):
            env.execute(*call)
