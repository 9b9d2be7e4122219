"""The CUDA back end: one launch of the kernels in kernels/ for each frame or batch."""
