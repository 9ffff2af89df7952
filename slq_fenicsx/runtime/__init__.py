"""Errors, checks, MPI, the machine and the compiler: nothing about waves."""
