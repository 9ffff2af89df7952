"""Upper limits on the size of input. docs/case-file.md lists them for users.

They are round numbers, chosen so that a mistyped or oversized input gets a message instead of
exhausting time or memory.
"""

_MIB = 1 << 20
_GIB = 1 << 30

# Files and formulas

CASE_FILE_BYTES = 1 * _MIB
SPECTRUM_FILE_BYTES = 16 * _MIB
INCREMENTS_FILE_BYTES = 256 * _MIB
#: The size of a mesh file, also after it is decompressed.
MESH_FILE_BYTES = 4 * _GIB
#: The characters in a formula.
EXPRESSION_LENGTH = 10_000
#: The depth of a formula's syntax tree, which is walked recursively.
EXPRESSION_DEPTH = 100

# Discretisation

#: The polynomial degree of the finite elements.
DEGREE = 3
#: Uniform refinements of a mesh.
REFINEMENTS = 20
#: Time steps.
STEPS = 1_000_000
#: Components of the Wiener process.
NOISE_COMPONENTS = 1_000
#: Unknowns under the footprint of an attachment, which adds a dense block to the matrices.
ATTACHED_UNKNOWNS = 4_000

# Devices

#: Devices of each kind: actuators, sensors, disturbances, supports or attachments.
DEVICES = 1_000
#: Performance outputs.
GOALS = 16
#: The order of one device's filter.
FILTER_ORDER = 32
#: The orders of all filters together.
FILTER_STATES = 256

# `solve` and `modes`

#: Monte Carlo paths.
PATHS = 1_000_000_000
#: Points at which the fields are recorded.
PROBES = 10_000
#: Impulse responses, whose Gram matrix is dense and held by every rank.
IMPULSE_RESPONSES = 20_000
#: Iterations of gradient descent or conjugate gradients.
ITERATIONS = 1_000_000
#: Iterations of gradient descent with multiplicative noise, whose work grows as their cube.
MULTIPLICATIVE_GRADIENT_ITERATIONS = 50
#: Natural modes.
MODES = 1_000

# `design` and `place`

#: Actuators, and also sensors.
DESIGN_DEVICES = 16
#: Components of the noise.
DESIGN_NOISE_COMPONENTS = 64
#: Points at which spectra are computed.
DESIGN_PROBES = 50
#: The order of a controller that is to be designed.
DESIGNED_CONTROLLER_ORDER = 40
#: The order of a given controller that is only evaluated.
EVALUATED_CONTROLLER_ORDER = 400
#: Samples of delay from a sensor's reading to the control.
DELAY_SAMPLES = 20
