"""The pattern of spots in an image, wherever they have moved to.

A place is x + iy in pixels, with the first pixel at 0. A cell is column + i row of the lattice.
"""
