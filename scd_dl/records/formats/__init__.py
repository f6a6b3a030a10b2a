"""Readers of binary formats, one module a format."""
