"""Learn a data set and save the model: python scripts/train.py DATA MODEL"""

import sys

from invrec import Recognizer, load_dataset, save_model

if len(sys.argv) != 3:
    sys.exit(__doc__)
X, y = load_dataset(sys.argv[1])
model = Recognizer().fit(X, y)
save_model(model, sys.argv[2])
print(f"Saved {len(model.classes_)} classes, by the {model.method_} method, to {sys.argv[2]}")
