"""The control law: its operators, its state and its guard, and a frame in plain NumPy."""
