import os
import subprocess
import sys
from pathlib import Path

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


def test_a_kernel_runs_where_no_cache_can_be_written():
    for blocked in ("__pycache__", "home"):  # a file in a folder's place stops even a user who may write anywhere
        Path(blocked).touch()
    assert run(KERNEL) == ("42 0.5", 1)


def test_normalizers_and_plain_pictures_need_no_compiler():
    assert run(PLAIN_WORK) == ("[ True] False", 0)
