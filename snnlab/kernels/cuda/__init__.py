"""Triton kernels. Import them only once a CUDA tensor has been seen."""
