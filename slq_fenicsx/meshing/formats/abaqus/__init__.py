"""Abaqus input files. meshio mixes up their sets, and ignores what moves their nodes."""
