"""Speed and error on this machine, against other ways to reconstruct."""
