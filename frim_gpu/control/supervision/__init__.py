"""The slow decisions, which the host takes between frames."""
