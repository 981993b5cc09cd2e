"""Time stepping, written against the kernels of a workspace alone."""
