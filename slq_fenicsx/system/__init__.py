"""The discretised control problem: what the finite elements produce, and all that the solvers see.

The notation is that of docs/method.md, and equations are numbered as in the paper cited there:

    X, V, U    displacement, velocity and control, as blocks with a row for each path or step
    M, D, K    the mass, damping and stiffness matrices
    N, τ       the number of time steps, and their length
    m, ΔW      the number of noise components, and their Wiener increments
"""
