"""Errors, types, indices, sizes and files: what every layer above uses."""
