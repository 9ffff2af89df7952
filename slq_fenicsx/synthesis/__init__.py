"""Fixed-order H₂ synthesis over several plants, with a bound on the peak sensitivity.

docs/synthesis.md states the optimisation problem, and derives the formulas of this package.

    reduction/   reduced models of the plant, of growing size, in state-space form
    lqg/         the LQG lower bound on the cost of any controller
    frequency/   the cost as an integral over the frequency, and grids for it
    tuning/      the controller's parameters, the objective, and its minimisation
    analysis/    stability, peak sensitivity and worst cost throughout the uncertainty
    placement/   the places of devices that minimise the lower bound
    driver.py    the stages from a plant to an accepted controller
"""
