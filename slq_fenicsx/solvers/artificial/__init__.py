"""The paper's algorithm: gradient descent with artificial iterates, and conjugate gradients."""
