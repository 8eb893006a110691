"""Proposers: each guesses poses of the templates in an image. Wrong guesses cost only time."""
