"""One reader for each format. It understands a file, or refuses it by naming the cause.

meshio serves only where it was found to drop nothing in silence.
"""
