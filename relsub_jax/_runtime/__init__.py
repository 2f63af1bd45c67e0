"""The lowest layer, which all others use: compiled kernels, devices, threads, progress and errors."""
