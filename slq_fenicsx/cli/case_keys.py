"""The case keys that steer each command, for its `--help`. docs/case-file.md explains them."""

import textwrap

# The width to which argparse wraps the rest of the help on a terminal of 80 columns.
_LINE_WIDTH = 78
# The keys of each topic start in this column.
_KEY_COLUMN = 17

# A name in brackets stands for all keys of that table, as it is written in a case file.
_MODEL = "[mesh] [boundary] [medium] [plate] [beam] [[supports]] [[attachments]]"
_DEVICES = "[[actuators]] [[sensors]]"
_FINITE_HORIZON_PROBLEM = {
    "model": _MODEL,
    "horizon": "time.final time.steps",
    "data": "[initial] [noise] [forcing] [[disturbances]]",
    "cost": "cost.alpha cost.beta cost.beta_velocity cost.target cost.region cost.energy",
    "control": f"control.region control.boundary {_DEVICES}",
}
_STATIONARY_PROBLEM = {
    "model": _MODEL,
    "noise": "noise.sigma [[disturbances]]",
    "cost": "cost.alpha cost.region cost.energy [[goals]]",
}

#: For each command that reads a case: its main keys, separated by spaces and grouped by topic.
STEERING_KEYS = {
    "solve": {
        **_FINITE_HORIZON_PROBLEM,
        "solver": "solver.method solver.tolerance solver.iterations solver.kappa solver.projection",
        "Monte Carlo": "sampling.paths sampling.seed",
        "output": "output.probes output.fields output.every output.statistics output.uncontrolled",
    },
    "modes": {
        "model": _MODEL,
        "couplings": f"{_DEVICES} [[disturbances]] noise.sigma",
        "output": "output.fields",
    },
    "response": {
        **_STATIONARY_PROBLEM,
        "cost": "cost.region cost.energy [[goals]]",
        "output": "output.probes output.fields",
    },
    "place": {
        "what may move": "actuators.within sensors.within attachments.within",
        "search": "sampling.seed",
        "constraints": "design.sample_time design.delay actuators.limit goals.limit",
        **_STATIONARY_PROBLEM,
        "devices": _DEVICES,
    },
    "design": {
        "controller": "design.order design.sample_time design.delay",
        "robustness": "design.peak design.uncertainty",
        "RMS limits": "actuators.limit goals.limit",
        **_STATIONARY_PROBLEM,
        "devices": _DEVICES,
        "output": "output.probes output.fields",
    },
    "check": {
        "model": _MODEL,
        "devices": f"{_DEVICES} [[disturbances]] [[goals]]",
        "method": "[time] [noise] [control] solver.method solver.modes solver.memory",
    },
    "export": {
        **_FINITE_HORIZON_PROBLEM,
        "projection": "solver.projection",
    },
    "convergence": {
        "first level": "time.steps mesh.cells mesh.refine",
        "solver": "solver.tolerance solver.kappa solver.projection",
        "Monte Carlo": "sampling.seed",
        "problem": "[mesh] [boundary] [medium] [initial] [noise] [forcing] [cost] [control]",
    },
}


def describe_steering_keys(command: str) -> str | None:
    """Return the section of a command's help on its case keys, or None if it reads no case."""
    if command not in STEERING_KEYS:
        return None
    lines = ["main case keys, to give in CASE or with --set:"]
    for topic, keys in STEERING_KEYS[command].items():
        lines += textwrap.wrap(
            ", ".join(keys.split()),
            width=_LINE_WIDTH,
            initial_indent=f"  {topic}".ljust(_KEY_COLUMN),
            subsequent_indent=" " * _KEY_COLUMN,
        )
    lines += ["", 'The manual\'s page "The case file" explains every key.']
    return "\n".join(lines)
