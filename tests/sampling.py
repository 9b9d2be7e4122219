"""Cases that take too long for every run."""

import pytest


def sampled(cases, kept, others=pytest.mark.exhaustive):
    """Return parameters for all the cases, of which those that are not `kept` have a mark."""
    parameters = []
    for case in cases:
        values = case if isinstance(case, tuple) else (case,)
        parameters.append(pytest.param(*values, marks=[] if case in kept else [others]))
    return parameters
