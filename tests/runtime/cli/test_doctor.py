import sys

import pytest

from wetlands_runtime import cli
from wetlands_runtime.cli import doctor

from support import run_program

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="huge pages are a setting of Linux")


@pytest.fixture(autouse=True)
def without_slow_sections(monkeypatch):
    monkeypatch.setattr(doctor, "_strategies", lambda findings: [("pickle", "works")])
    monkeypatch.setattr(doctor, "_interpreters", lambda findings: [("3.11.7", "python")])


def test_a_waiting_worker_is_shown_with_the_way_to_stop_it(tmp_path, capsys):
    def printed(*words):
        assert cli.main(["--root", str(tmp_path), *words]) == 0
        return capsys.readouterr().out

    program = "import wetlands_runtime as w; w.EnvironmentManager('.').main_environment.launch(persistent=60)"
    run_program(program, tmp_path)
    report = printed("doctor")
    printed("workers", "stop", "--all")
    assert "1 waiting, of main" in report and "workers stop --all" in report
    assert "none is waiting" in printed("doctor")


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
    cli.main(["doctor"])
    report, advice = capsys.readouterr().out.split("Advice")
    assert f"huge pages  {'yes' if has_them else 'no'}, " in report and setting not in report
    assert ("writing 'within_size'" in advice) != has_them
