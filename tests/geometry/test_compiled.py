import os
import subprocess
import sys
from pathlib import Path

import pytest

# A kernel that passes for one of the package's, and is quick to compile.
KERNEL = """
import sys

from invrec.geometry.compiled import kernel

sys.modules["invrec.doubling"], __name__ = sys.modules[__name__], "invrec.doubling"


@kernel
def doubled(value):
    return 2 * value


print(doubled(21), doubled(0.25))
"""

PLAIN_WORK = """
import sys

from invrec import *

shapes, names = make_shapes()
AffineNormalizer().fit_transform(shapes)
print(Recognizer().fit(shapes, names).predict(shapes[:1]) == names[:1], "numba" in sys.modules)
"""


def run(program):
    """Its output, and how often it said that it compiles."""
    if not Path("program.py").exists():
        Path("program.py").write_text(program)
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(Path("home").absolute()))
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | home
    done = subprocess.run([sys.executable, "program.py"], capture_output=True, text=True, env=environment, check=True)
    return done.stdout.strip(), done.stderr.count("compiling")


def test_compiling_is_announced_once_and_the_next_process_uses_the_cache():
    assert [run(KERNEL), run(KERNEL)] == [("42 0.5", 1), ("42 0.5", 0)]


def test_a_constant_or_a_helper_from_another_file_is_never_stale():
    program = KERNEL.replace("import sys", "import sys\n\nfrom other import FACTOR, plus").replace(
        "2 * value", "plus(FACTOR * value)"
    )
    other = "from invrec.geometry.compiled import inlined\nFACTOR = {}\n@inlined\ndef plus(x):\n    return x + {}\n"
    results = []
    for factor, added in (("2", "0"), ("4.0", "0"), ("4.0", "100")):
        Path("other.py").write_text(other.format(factor, added))
        results.append(run(program)[0])
    assert results == ["42 0.5", "84.0 1.0", "184.0 101.0"]


def test_a_helper_that_is_reached_through_its_module_is_never_stale():
    start = "import sys\n\nimport other\n\nother.__name__ = 'invrec.other'"
    program = KERNEL.replace("import sys", start).replace("2 * value", "other.plus(value)")
    results = []
    for added in ("1", "100"):
        Path("other.py").write_text(
            f"from invrec.geometry.compiled import helper\n@helper\ndef plus(x):\n  return x + {added}\n"
        )
        results.append(run(program)[0])
    assert results == ["22 1.25", "121 100.25"]


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_costs_one_compilation(damaged, kept):
    run(KERNEL)
    files = list(Path().rglob(damaged))
    for file in files:
        file.write_bytes(file.read_bytes()[:kept])
    assert files and [run(KERNEL), run(KERNEL)] == [("42 0.5", 1), ("42 0.5", 0)]


def test_a_full_disk_costs_only_the_cache():
    limit = "import resource, sys\nresource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))"
    assert run(KERNEL.replace("import sys", limit)) == ("42 0.5", 1)


def test_the_users_own_numba_code_is_left_alone():
    own = "import numba\n@numba.experimental.jitclass([('n', numba.int64)])\n"
    own += "class Own:\n  def __init__(self):\n    self.n = 7\n"
    assert run(KERNEL + own + "print(Own().n)") == ("42 0.5\n7", 1)


def test_a_kernel_runs_where_no_cache_can_be_written():
    for blocked in ("__pycache__", "home"):  # a file in a folder's place stops even a user who may write anywhere
        Path(blocked).touch()
    assert run(KERNEL) == ("42 0.5", 1)


def test_normalizers_and_plain_pictures_need_no_compiler():
    assert run(PLAIN_WORK) == ("[ True] False", 0)


def test_a_warm_cache_is_read_where_nothing_can_be_written():
    refuse = "import tempfile\ndef refuse(*_, **__):\n    raise OSError(30, 'Read-only')\n"
    program = refuse + "import os\nif os.path.exists('read-only'):\n    tempfile.TemporaryFile = refuse\n" + KERNEL
    assert run(program) == ("42 0.5", 1)
    Path("read-only").touch()
    assert run(program) == ("42 0.5", 0)
