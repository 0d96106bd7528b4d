"""Generates SIMD code for the CPU kernels, compiles them with Numba, and launches them on threads."""
