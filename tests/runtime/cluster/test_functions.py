"""Remote functions, with workers on nodes."""

import os

import numpy as np

from support import LARGE


def test_each_way_to_call_one_that_was_made_before_the_launch(env, client, tmp_path):
    (tmp_path / "reed_gain.py").write_text("def gain(): return 3")
    gain, offsets = env.function(tmp_path / "reed_gain.py", "gain"), [0]

    @env.function
    def load(weight):
        return {"weight": weight * gain()}

    @env.function
    def predict(image, model):
        return image * model["weight"] + offsets[0]

    @env.function
    def places():
        yield os.getpid()

    model, image = load.resident(2), np.arange(LARGE // 8).reshape(-1, 256)
    assert predict(1, model) == 6
    (local,) = places.stream()
    with env:
        env.launch(cluster=client)
        offsets[0] = 1
        assert predict(1, model) == predict.submit(1, model).wait_for().result == 7
        assert list(predict.map(range(3), args=(model,))) == [1, 7, 13]
        assert np.array_equal(predict.map_tiles(image, tile=256, args=(model,)), image * 6 + 1)
        assert list(places.stream()) != [local]


def test_a_file_that_only_another_function_names_is_sent_to_the_nodes(remote, tmp_path):
    (tmp_path / "reed_gain.py").write_text("def gain(): return 3")
    gain = remote.function(tmp_path / "reed_gain.py", "gain")
    assert remote.function(lambda: gain() + 1)() == 4
    assert any(str(tmp_path) in request.path for request in remote._launcher.pool._sources._promised)
