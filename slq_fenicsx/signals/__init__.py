"""Small linear time-invariant (LTI) systems: controllers, and the filters on devices."""
