"""Functions from the cells of a notebook, for a worker on another Python."""

from support import run_program

PROGRAM = r"""
import os, sys
from IPython.core.interactiveshell import InteractiveShell
from wetlands_runtime import EnvironmentManager

executor = EnvironmentManager().load("bare", sys.argv[1]).executor()
shell = InteractiveShell.instance(ipython_dir=os.getcwd())
cells = {
    "%%time\n%env UNUSED=1\ndef f(x):\n    return x + 1": 11,
    "%%time\ndef f(x):\n    return x + 2": 12,
    "%time f = lambda x: x + 3": 13,
    "%%capture\n%%time\nclass A:\n    def f(self, x):\n        return x + 4\nf = A().f": 14,
    "%%prun -q\ndef f(x):\n    return x + 5": 15,
    "# pasted\u2028text\ndef f(x):\n    return x + len('a\u2028b\x0cc\x85')": 16,
    "%%time\n\x0c\ndef f(x):\n    return x + 6 + len('\u2029')": 17,
}
made = []
for cell in cells:
    shell.run_cell(cell, store_history=True).raise_error()
    made.append(shell.user_ns["f"])
assert [executor.submit(function, 10).result() for function in made] == list(cells.values())
"""


def test_a_function_may_be_defined_under_a_magic(bare_env, tmp_path):
    run_program(PROGRAM, tmp_path, bare_env.path)
