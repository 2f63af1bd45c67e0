"""Pure JAX: passes over rows, draws and Newton's method. No files and no exceptions; callers supply 64-bit mode."""
