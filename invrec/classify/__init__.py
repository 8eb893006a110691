"""The classifiers and `Recognizer`, which only compose searches."""
