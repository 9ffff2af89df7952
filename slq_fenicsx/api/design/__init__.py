"""`slq.design`: a time-invariant controller for an infinite horizon, with its analysis."""
