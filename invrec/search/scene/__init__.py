"""Objects on any background: proposers, one verifier, and one choice among overlapping answers."""
