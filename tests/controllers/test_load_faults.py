"""Files of finite-horizon controllers whose recursive form is not made of real matrices."""

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import slq_fenicsx as slq


@pytest.mark.parametrize("name", ["stable_echo", "stable_gain", "stable_offset"])
@pytest.mark.parametrize("value", [1j * np.eye(2), {"field": 1.0}, "text"])
def test_a_variable_that_is_no_real_matrix_is_refused_by_name(tmp_path, name, value):
    file = tmp_path / "controller.mat"
    echo = [[0, 0], [0.5, 0]]
    slq.Controller(np.eye(2), [0, 0], 0.1, ["u"], ["y"], ["velocity"], echo=echo).save(file)
    variables = {key: data for key, data in loadmat(file).items() if not key.startswith("__")}
    savemat(file, variables | {name: value})
    with pytest.raises(slq.InputError, match=f"{name}: must be finite real numbers"):
        slq.Controller.load(file)
