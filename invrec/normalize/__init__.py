"""Foreground extraction and the normalizers."""
