"""The integrals ∫ f φ of users' fields, also of those that the mesh does not resolve."""
