import re
from pathlib import Path

import pytest

from support import stacks

pytestmark = [stacks.needs_stacks, pytest.mark.any_host]
SCENARIOS = Path(__file__).with_name("scenarios.py")


@pytest.mark.parametrize("name", re.findall(r"^def check_(\w+)", SCENARIOS.read_text("utf-8"), re.MULTILINE))
def test_scenario(manager, name):
    stacks.newest(manager).execute(SCENARIOS, f"check_{name}", str(stacks.old(manager).path))
