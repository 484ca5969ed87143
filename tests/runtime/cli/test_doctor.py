import sys

import pytest

from wetlands_runtime import cli
from wetlands_runtime.cli import doctor

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="huge pages are a setting of Linux")


@pytest.mark.parametrize(
    ("kernel", "setting", "has_them"),
    [
        ("6.1.0", "never", True),
        ("6.1.0", "deny", False),
        ("5.14.0", "never", False),
        ("5.14.0", "within_size", True),
    ],
)
def test_huge_pages_get_a_yes_or_else_a_remedy(kernel, setting, has_them, tmp_path, monkeypatch, capsys):
    (tmp_path / "setting").write_text(f"always [{setting}] force")
    monkeypatch.setattr(doctor, "_HUGE_PAGES", tmp_path / "setting")
    monkeypatch.setattr("platform.release", lambda: kernel)
    monkeypatch.setattr(doctor, "_strategies", lambda findings: [("pickle", "works")])  # zarr keeps threads
    monkeypatch.setattr(doctor, "_interpreters", lambda findings: [("3.11.7", "python")])
    cli.main(["doctor"])
    report, advice = capsys.readouterr().out.split("Advice")
    assert f"huge pages  {'yes' if has_them else 'no'}, " in report and setting not in report
    assert ("writing 'within_size'" in advice) != has_them
