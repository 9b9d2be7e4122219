"""Runs the unmodified kernels and back end on the CPU. It is test equipment, and gives no speed.

It finds wrong indices, missing barriers and bad launches. It cannot see missing fences or timing.
"""
