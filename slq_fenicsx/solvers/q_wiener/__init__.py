"""The routes for a problem with a Q-Wiener process, which has noise in every mode.

That noise is additive and independent of W, so it does not change the feedback law. On all modes it
is one more component of σ for each mode (`expansion`). With uncoupled modes, what it adds to a
result is a function of M⁻¹K (`oscillators`), which `spectrum` and `quadrature` evaluate on a mesh
of any size (`statistics`). `routes` joins these to the routes for a problem without it, and
`engines` takes a path's white noise. docs/noise.md has the method.
"""
