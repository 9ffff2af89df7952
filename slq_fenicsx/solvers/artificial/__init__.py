"""The paper's Algorithm 5.2 for additive noise, at full order, and its conjugate gradient variant.

The gradient of the cost is αUₙ − E[Y2ₙ₊₁ | Fₙ], where Y2 is the adjoint of the velocity. The
algorithm's "artificial iterates" give this conditional expectation exactly, by splitting the
stochastic problem into independent deterministic ones. See "Artificial iterates" in docs/method.md.

In the order of reading:

- `subproblems`: the deterministic problems, with their costs, gradients and Hessian.
- `layout`: how the controls of many subproblems are stored in one array.
- `optimisers`: gradient descent and conjugate gradients on the subproblems.
- `curvature`: the Lipschitz constant of the gradient, and the norm for relative errors.
- `superposition`: paths and exact statistics from the responses to unit noise increments.
- `solver`: the driver, which optimises all subproblems in chunks that fit in memory.
- `route`: which problems the two methods accept, and estimates of their time and memory.
"""
