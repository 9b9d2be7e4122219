"""Deformable mirrors: actuators, their influence functions, and where to put them."""
