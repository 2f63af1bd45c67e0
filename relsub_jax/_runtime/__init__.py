"""What all layers run on: compiled kernels, devices, threads, progress and errors."""
