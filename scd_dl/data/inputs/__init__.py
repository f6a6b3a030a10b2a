"""What each method takes from a window."""

from scd_dl._compat import old_names

__getattr__ = old_names(__name__)
