"""One resident in every kind of call, for any pool."""

import numpy as np
from targets import everyday

from wetlands_runtime import routine

EVERYDAY = everyday.__file__


def check_every_kind_of_call(env, model):
    """The model's weights add up to 3."""

    @routine
    def weigh(model):
        return float(np.sum(model.weights))

    image = np.arange(12.0).reshape(3, 4)
    assert env.execute(EVERYDAY, "apply", (2, model)) == 6
    assert env.execute(EVERYDAY, "dig", ({"models": [model, model]},)) == ("Model", True)
    assert env.execute(EVERYDAY, "dig", env.prepare({"models": [model, model]})) == ("Model", True)
    assert env.execute(model, "predict", 2, {"plus": 1}) == 7
    assert env.submit(model, "predict", 2).wait_for().message == "predicting"
    assert env.import_module(model).predict(2) == 6
    assert list(env.stream(model, "count", 3)) == [0, 1, 2]
    for chunksize in (1, 2):
        assert list(env.map(model, "predict", range(3), chunksize=chunksize)) == [0, 3, 6]
        assert list(env.map(EVERYDAY, "apply", range(3), (model,), chunksize=chunksize)) == [0, 3, 6]
        assert list(env.executor().map(weigh, [model] * 3, chunksize=chunksize)) == [3] * 3
    assert [task.wait_for().result for task in env.map_tasks(model, "predict", range(3))] == [0, 3, 6]
    assert np.array_equal(env.map_tiles(model, "predict", image, 2), image * 3)
    assert np.array_equal(env.map_tiles(EVERYDAY, "apply", image, 2, kwargs={"model": model}), image * 3)
    assert env.executor().submit(lambda: float(np.sum(model.weights))).result() == 3
    with env.dispatching():
        assert weigh(model) == 3
