"""Each subaperture's value in each pupil, as a weighted sum of a few of the camera's pixels."""

import numpy as np

from frim_gpu.support.checks import Array

_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])  # x and y.
_LEAST = 0.05  # Of a weight. Through a smaller one, a hot pixel could pass for a signal.
_STAND_IN = 1e-6  # The weight of a neighbour that counts only if the nearer pixels are bad.


def sample_pupils(places: Array, dark: Array, gain: Array) -> dict[str, Array]:
    """Return the tables of `Pupils` for (4, M, 2) places. They interpolate the good pixels."""
    size = np.array(gain.shape[::-1])
    places = places[:, None].round(6)
    if (places < -0.5).any() or (places > size - 0.5).any():
        raise ValueError(f"a pupil passes outside the image of {gain.shape} pixels")
    corners = np.floor(places).clip(0, size - 2) + _CORNERS[:, None]
    pixels = (corners @ [1, size[0]]).astype(np.int32)
    weights = np.maximum(1 - abs(corners - places), _STAND_IN).prod(axis=3)
    weights *= gain.ravel()[pixels] > 0
    weights[weights < _LEAST * weights.sum(axis=1, keepdims=True)] = 0
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), _STAND_IN**2)

    # A kernel reads as many pixels for each, so the spare ones repeat the first, with no weight.
    order = np.argsort(-weights, axis=1)[:, : np.count_nonzero(weights, axis=1).max(initial=1)]
    weights = np.take_along_axis(weights, order, axis=1)
    pixels = np.take_along_axis(pixels, order, axis=1)
    pixels = np.where(weights > 0, pixels, pixels[:, :1])
    shares = weights * gain.ravel()[pixels]
    return {
        "pixels": np.ascontiguousarray(pixels),
        "shares": np.ascontiguousarray(shares, np.float32),
        "dark": (shares * dark.ravel()[pixels]).sum(axis=1).astype(np.float32),
    }
