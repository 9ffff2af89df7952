"""Forms, projections and probes, which turn a Problem into a System."""
