"""The evaluation of a given controller over a finite horizon: its cost, paths and statistics."""
