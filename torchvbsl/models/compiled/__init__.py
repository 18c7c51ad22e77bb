"""Code that the numba kernels share. It is imported only when a kernel is built."""
