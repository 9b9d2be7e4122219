"""Pyramid sensors: from four pupils to signals, and from those to the slopes of Fried geometry."""
