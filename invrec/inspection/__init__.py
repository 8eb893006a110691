"""Comparing a part that was found with its example, to show what is wrong with it."""
