"""The system cut into tiles that each hold their own ancestors, for a GPU's blocks.

`closures` cuts the pupil, `stages` turns each tile's share of A into rounds of gathers, `tables`
packs those for the kernel, and `patches` deals the tiles out to blocks.
"""
