"""The plumbing that every layer shares: checks of input, safe files, settings and figures."""
