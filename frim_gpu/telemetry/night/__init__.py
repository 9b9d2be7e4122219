"""The report of a run: from its frames, through figures, to one page."""
