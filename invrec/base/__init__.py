"""What all estimators share: reading ``X``, chunks and workers, and the base classes."""
