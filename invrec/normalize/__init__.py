"""The normalizers."""
