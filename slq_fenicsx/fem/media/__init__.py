"""The equations of waves, plates and beams.

Each medium gives its density, its stiffness form, the form of its strain energy on a region, and
the nodes that its supports fix.
"""
