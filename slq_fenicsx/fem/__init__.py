"""Finite elements and linear algebra. PETSc is used here and nowhere else."""
