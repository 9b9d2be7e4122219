"""Measuring a matrix and a delay, against a known linear bench."""

import numpy as np
import pytest

from frim_gpu.control.calibration.delay import find_step_response
from frim_gpu.control.calibration.hadamard import HadamardPatterns


@pytest.mark.parametrize("count", [1, 31, 50])
def test_hadamard_patterns_give_the_matrix_and_its_noise(count):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(400, count))
    patterns = HadamardPatterns(np.full(count, 0.5))
    pokes = np.array([patterns.pattern(k) for k in range(len(patterns))])
    assert (abs(pokes) == 0.5).all()
    answers = pokes @ matrix.T + random.normal(0, 0.1, (len(pokes), 400))
    found, noise = patterns.decode(answers)
    error = (found - matrix).std()
    assert error == pytest.approx(0.1 / 0.5 / np.sqrt(len(pokes)), rel=0.1)
    assert noise == pytest.approx(error / np.median(abs(matrix).max(axis=0)), rel=0.15)


@pytest.mark.parametrize("delay", [1, 1.5, 2.5, 3.3, 6, 15.5, None])
def test_the_delay_is_found_unless_the_mirror_is_off(delay):
    random = np.random.default_rng(0)
    signs = random.choice([-1.0, 1.0], 300)
    shown = np.interp(np.arange(300) - delay, np.arange(300), signs) if delay else 0 * signs
    slopes = shown[:, None] * random.normal(size=60) + random.normal(0, 0.5, (300, 60))
    response = find_step_response(signs, slopes)
    assert (response and response.delay) == pytest.approx(delay, abs=0.1)
