"""Test a saved model, or learn one data set and test on another, as ``invrec evaluate`` does and with its flags.

python scripts/evaluate.py MODEL TEST [FLAGS]
python scripts/evaluate.py TRAIN TEST [FLAGS]
"""

import sys

from invrec.cli.app import app
from invrec.storage.models import is_model_file

if len(sys.argv) < 3:
    sys.exit(__doc__)
app(["evaluate", sys.argv[1], *["--test"] * (not is_model_file(sys.argv[1])), *sys.argv[2:]], prog_name="invrec")
