"""WETLANDS_OFFLINE. The servers stay up, to show that nothing asks them."""

import shutil

import pytest

from wetlands_runtime import ProvisionError

from support.packages import serving, versions

pytestmark = pytest.mark.any_host


@pytest.mark.needs("long")
def test_pip_packages_come_from_the_cache_or_are_named(builder, general, tmp_path, monkeypatch):
    monkeypatch.delenv("UV_OFFLINE")
    asked = []
    with serving(tmp_path / "general", on_get=asked.append) as host:
        index = f"-i http://{host}"
        builder.create("first", {"pip": [index, "reed"]})
        asked.clear()
        monkeypatch.setenv("WETLANDS_OFFLINE", "1")
        env = builder.create("second", {"pip": [index, "reed"], "uv": {"offline": False}})
        assert versions(env, "reed", "mud") == ["1.0", "2.0"]
        with pytest.raises(ProvisionError, match=r"(?s)frog.*WETLANDS_OFFLINE is set"):
            builder.create("third", {"pip": [index, "frog"]})
    assert asked == []


def test_conda_packages_come_from_the_cache_and_local_channels_or_are_named(
    builder, channels, tmp_path, monkeypatch
):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("RATTLER_CACHE_DIR", str(tmp_path / "cache"))
    asked = []
    with serving(channels[0].parent, on_get=asked.append) as host:
        forge, never_read = f"http://{host}/conda-forge", f"http://{host}/bio"

        def build(*conda, more=()):
            return builder.create("seg", {"python": "3.12", "channels": [forge, *more], "conda": list(conda)})

        build("mud=1.0")
        asked.clear()
        monkeypatch.setenv("WETLANDS_OFFLINE", "1")
        env = build("mud", "bio::newt", more=[never_read])
        assert versions(env, "mud", "newt") == ["1.0", "1.0"]  # the channel's newest mud is not in the cache
        with pytest.raises(ProvisionError, match=r"not in the cache: mud-1\.5-py312\."):
            build("mud=1.5")
        with pytest.raises(ProvisionError, match=rf"{never_read}/ has of newt"):
            build("newt", more=[never_read])
        shutil.rmtree(next(tmp_path.glob("cache/pkgs/mud-*/lib")))
        with pytest.raises(ProvisionError, match=r"mud-1\.0.*WETLANDS_OFFLINE"):
            build("mud")
    assert asked == []
