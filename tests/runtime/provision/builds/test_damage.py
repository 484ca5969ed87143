"""Builds that a cleaner has been through."""

import json
import shutil

import pytest
import uv

from wetlands_runtime import ProvisionError

from support.packages import versions

pytestmark = pytest.mark.any_host

RECIPE = {"pip": ["reed"]}
LOSSES = ["pyvenv.cfg", "**/site-packages", "**/mud.py", "**/mud-*.dist-info", "**/reed-*.dist-info/RECORD"]


def lose(env, pattern):
    path = next(env.path.glob(pattern))
    shutil.rmtree(path) if path.is_dir() else path.unlink()


@pytest.mark.parametrize("lists_contents", [True, False])
def test_each_loss_is_noticed_and_mended_also_with_a_record_of_the_first_release(
    builder, capsys, lists_contents
):
    env, file = builder.create("seg", RECIPE), builder.root / "environments/seg/record.json"
    for pattern in LOSSES:
        if not lists_contents:
            file.write_text(
                json.dumps({k: v for k, v in json.loads(file.read_text()).items() if k != "contents"})
            )
        assert builder.create("seg", RECIPE) is env
        lose(env, pattern)
        old, env = env, builder.create("seg", RECIPE)
        assert env.path != old.path, pattern
        assert "the last build is damaged" in capsys.readouterr().err
    assert versions(env, "reed", "mud") == ["1.0", "2.0"]


def test_a_conda_build_is_mended_too(builder, channels):
    env = builder.create("seg", {"conda": ["tool"]})
    lose(env, "bin/tool")
    assert (builder.create("seg", {"conda": ["tool"]}).path / "bin/tool").exists()


def test_what_was_installed_later_is_mended_with_it_and_no_worker_starts_without_the_venv(builder):
    env = builder.create("seg", RECIPE)
    env.install({"pip": ["frog"]})
    lose(env, "pyvenv.cfg")
    with pytest.raises(ProvisionError, match=r"damaged.*create\(\) again"):
        env.launch()
    assert versions(builder.load("seg"), "reed", "frog") == ["1.0", "1.0"]


def test_what_a_command_removed_or_a_user_upgraded_is_no_damage(builder):
    commands = ['python -c "import os, frog; os.remove(frog.__file__)"']
    env = builder.create("seg", {"pip": ["frog", "mud<2"]}, commands)
    assert env.execute_commands(['"$UV" pip install -q mud==2.0'], env={"UV": uv.find_uv_bin()}).wait() == 0
    assert builder.create("seg", {"pip": ["frog", "mud<2"]}, commands) is env
    assert versions(env, "frog", "mud") == [None, "2.0"]
