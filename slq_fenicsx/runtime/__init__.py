"""Infrastructure for all layers: errors, checks, limits, MPI, memory, text files, form cache."""
