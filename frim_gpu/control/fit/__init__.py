"""Fitting mirrors to the estimated phase, in the pupil or over a field, and checking the law."""
