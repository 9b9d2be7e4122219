"""Where the first release's demo finds its two helpers."""

from frim_gpu.support.plots import figure, show_map

__all__ = ["figure", "show_map"]
