"""Learn one data set and report on another: python scripts/evaluate.py TRAIN TEST"""

import sys

from sklearn.metrics import classification_report

from invrec import Recognizer, load_dataset

if len(sys.argv) != 3:
    sys.exit(__doc__)
model = Recognizer().fit(*load_dataset(sys.argv[1]))
X, y = load_dataset(sys.argv[2])
print(classification_report(y, model.predict(X), zero_division=0))
