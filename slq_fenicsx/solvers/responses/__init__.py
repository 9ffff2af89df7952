"""The exact optimum for a few actuators under additive noise, from impulse responses.

`impulses` computes the responses and their Gram matrix. `quadratic` writes the cost as a quadratic
form in all controls, and minimises it over the causal ones. `sensing` restricts those to noisy
readings (LQG). `model` holds these steps together, and `route` is the entry point.

Throughout, p is the number of actuators, q of sensors, and r of the shapes of σ. The *inputs*
of a step are its p controls and the r weights of those shapes in its noise increment. The *drivers*
are the random variables of which the controls are affine functions; `quadratic` defines them.
"""
