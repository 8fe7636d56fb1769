"""Everything that numba compiles. Python checks the arguments first; kernels trust them."""
