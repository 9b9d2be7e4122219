"""A producer for `frim-gpu serve examples/serve.toml`. Put your own sensor in the loop."""

import itertools
import time

import numpy as np
import pyshmem

import frim_gpu as fg

sensor = fg.ShackHartmann.annular(20, obscuration=0.14)  # As in the TOML file.
random = np.random.default_rng()

pyshmem.unlink_quiet("frim-slopes")  # One that an earlier run left behind.
with pyshmem.create("frim-slopes", shape=(sensor.n_slopes,), notify=True) as stream:
    for frame in itertools.count(1):
        slopes = random.normal(0, 0.7, sensor.n_slopes)  # All x, then all y, in radians.
        stream.write(slopes, frame_id=frame)
        time.sleep(0.001)
