"""Abaqus and CalculiX input files. meshio mixes up their sets, and ignores what moves their nodes.

`keywords` parses the syntax. `scope` collects the nodes, elements and sets of each part instance,
`numbering` gives them indices in the whole mesh, and `deck` puts the instances together.
"""
