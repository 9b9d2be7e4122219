"""A consumer for `frim-gpu serve examples/serve.toml`. Send the commands to your own mirror."""

import pyshmem

with pyshmem.open("frim-output", readonly=True) as stream:
    while True:
        newest = stream.read_after_publication(stream.last_read_count)
        commands = newest.payload  # In the order of `frim-gpu serve --actuators`.
        print(f"frame {newest.frame_id}: the largest command is {abs(commands).max():.2f} rad")
