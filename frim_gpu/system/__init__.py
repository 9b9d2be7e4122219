"""The linear system and its set-up, on the host in float64. It yields immutable arrays."""
