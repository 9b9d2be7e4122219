"""Multi-conjugate control (MCAO): mirrors at heights, fitted to the layers over a field."""
