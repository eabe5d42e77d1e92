"""What a process needs around a fit: compiling, devices, limits, stopping and messages."""
