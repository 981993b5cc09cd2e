"""A strict imitation of CuPy on the CPU, so that the unmodified CUDA back end can run without a GPU."""
