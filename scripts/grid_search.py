"""Choose the group and the classifier's options by cross-validation: python scripts/grid_search.py DATA"""

import sys

from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from invrec import GradientFeatures, MatchClassifier, load_dataset

if len(sys.argv) != 2:
    sys.exit(__doc__)
model = MatchClassifier(make_pipeline(GradientFeatures(), SVC()))
search = GridSearchCV(
    model, {"group": ["similarity", "affine"], "estimator__svc__C": [1, 10]}, cv=3, error_score="raise"
)
search.fit(*load_dataset(sys.argv[1]))
print(f"Best: {search.best_params_}, {search.best_score_:.1%} right")
