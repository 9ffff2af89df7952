"""Linear systems of a few states: controllers, and the filters on devices."""
