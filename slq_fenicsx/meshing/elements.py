"""Reference elements: the dimension, vertices and facets of each kind of element.

A kind is one of the keys of `DIMENSION`. Vertices are numbered as in VTK and Gmsh: around a
quadrilateral, and around the bottom and then the top of a wedge or hexahedron.
"""

#: The topological dimension of each kind of element.
DIMENSION = {
    "vertex": 0,
    "line": 1,
    "triangle": 2,
    "quad": 2,
    "tetra": 3,
    "hexahedron": 3,
    "wedge": 3,
    "pyramid": 3,
}

#: The number of corners of each kind of element.
VERTEX_COUNT = {
    "vertex": 1,
    "line": 2,
    "triangle": 3,
    "quad": 4,
    "tetra": 4,
    "hexahedron": 8,
    "wedge": 6,
    "pyramid": 5,
}

#: The kind of the simplex of each dimension.
SIMPLEX_KINDS = ("vertex", "line", "triangle", "tetra")

#: The local vertices of each facet of an element, in cyclic order around the facet.
FACET_VERTICES: dict[str, list[list[int]]] = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 5, 6, 7],
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [3, 0, 4, 7],
    ],
}

#: The kind of a facet, by its number of vertices.
FACET_KIND = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}

#: The permutation between VTK's cyclic order of vertices and DOLFINx's tensor-product order.
#: It is its own inverse. Simplices need none.
TENSOR_ORDER = {"quad": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}

#: DOLFINx's name for each kind of cell that is used as it is. The others are split into simplices.
DOLFINX_NAME = {
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}
