"""Deciding from those measurements what is reported."""
