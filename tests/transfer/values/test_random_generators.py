import random
from random import gauss, randrange
from random import random as uniform

import numpy as np
import pytest
import scipy.stats
from numpy.random import normal

from support import run_program


def test_functions_of_the_global_generators_draw_anew_in_every_call(env, caplog):
    frozen, system = scipy.stats.norm(3), random.SystemRandom()

    def draw():
        return uniform(), gauss(0, 1), randrange(1 << 60), normal(), frozen.rvs(), system.random()

    with env.executor() as executor:
        draws = [executor.submit(draw).result() for _ in range(3)]
        assert executor.submit(uniform).result() != executor.submit(uniform).result()
    assert len({number for each in draws for number in each}) == 18
    assert not caplog.records


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, random.Random])
def test_a_generator_that_is_an_argument_keeps_its_state_and_gives_no_warning(env, caplog, make):
    generator = make(5)
    generator.random()
    assert env.executor().submit(lambda given: given.random(), generator).result() == generator.random()
    assert not caplog.records


def test_a_generator_that_travels_unasked_gives_one_warning(tmp_path):
    done = run_program(
        """
        import random, types
        import numpy as np
        from wetlands_runtime import EnvironmentManager

        top = np.random.default_rng()
        augmenter = types.SimpleNamespace(parts=[np.random.RandomState()])
        method = random.Random().random

        def enclosing(enclosed):
            return lambda: enclosed.random()

        class Noise:
            attribute = random.Random()

        functions = [
            lambda: [top.random() for _ in "a"],
            lambda: augmenter.parts[0].rand(),
            lambda: method(),
            enclosing(np.random.default_rng()),
            lambda default=random.Random(): default.random(),
            lambda: Noise.attribute.random(),
        ]
        with EnvironmentManager() as manager, manager.main_environment.executor() as executor:
            for function in functions * 2:
                executor.submit(function).result()
        """,
        tmp_path,
    )
    lines = done.stderr.splitlines()
    names = ["top", "augmenter", "method", "enclosed", "default", "attribute"]
    assert [line.split()[2].rstrip(",") for line in lines] == names
    assert all("same copy" in line and "Pass each call a seed" in line for line in lines)
