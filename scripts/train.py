"""Learn a data set and save the model, as ``invrec train`` does and with its flags.

python scripts/train.py DATA MODEL [FLAGS]
"""

import sys

from invrec.cli.app import app

if len(sys.argv) < 3:
    sys.exit(__doc__)
app(["train", sys.argv[1], "--output", *sys.argv[2:]], prog_name="invrec")
