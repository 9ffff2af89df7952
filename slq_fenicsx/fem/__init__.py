"""The finite element discretisation in space, which turns a problem into matrices and vectors.

`assembly.Assembly` builds the plant MẌ + DẊ + KX = Bu + FẆ with its cost and sensors, and
`discretisation.Discretisation` adds the time steps and the projected data. Start reading there.

Terms used throughout:

- A *node* is a degree of freedom of a Lagrange space. A rank's *local* nodes are those that it
  owns, followed by its ghosts.
- The *unknowns* are the nodes without a Dirichlet condition or constraint, and one displacement for
  each absorber (tuned mass damper).
- A *block* is an array with one field in each row and one column for each owned unknown.
- A *load* is a vector ∫ f φ over the basis functions φ.
- A *footprint* is an axis-aligned box that a device covers. It need not follow the cells.
"""
