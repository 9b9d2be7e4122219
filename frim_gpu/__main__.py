"""`python -m frim_gpu` is the `frim-gpu` command."""

import sys

from frim_gpu.cli import main

if __name__ == "__main__":
    sys.exit(main())
