"""Infrastructure that knows nothing of waves: errors, checks, MPI, the machine, the form cache."""
