"""The diagonal-plus-triangular state matrix, against dense NumPy and SciPy."""

import numpy as np
import pytest
from scipy import linalg
from scipy.integrate import quad_vec

from slq_fenicsx.signals.triangular import TriangularForm
from support import assert_close

POINTS = np.array([0.0, 0.7j, 2.0 - 3.0j])


def random_complex(seed, *shape):
    generator = np.random.default_rng(seed)
    return generator.standard_normal(shape) + 1j * generator.standard_normal(shape)


def random_hermitian(size):
    factor = random_complex(5, size, size)
    return factor @ factor.conj().T


def dense(form):
    return linalg.block_diag(np.diag(form.diagonal), form.block)


@pytest.fixture(
    params=[(3, 4, True), (3, 4, False), (0, 4, True), (3, 0, True)],
    ids=["upper", "lower", "block only", "diagonal only"],
)
def form(request):
    """A stable matrix whose block has one repeated pole, and so cannot be diagonalised."""
    diagonal_size, block_size, is_upper = request.param
    diagonal = -0.5 + 0.1 * random_complex(1, diagonal_size) + 1j * np.arange(diagonal_size)
    block = np.triu(random_complex(2, block_size, block_size), 1) + (-1 + 2j) * np.eye(block_size)
    return TriangularForm(diagonal, block if is_upper else block.T, is_upper)


def test_products_shifts_and_solves(form):
    A = dense(form)
    columns = random_complex(3, len(A), 2)
    assert_close(form.times(columns), A @ columns, 1e-14)
    assert_close(form.solve(columns), np.linalg.solve(A, columns), 1e-13)
    assert_close(form.conj().T.solve(columns), np.linalg.solve(A.conj().T, columns), 1e-13)
    assert_close(dense(form.shifted(0.3)), A + 0.3 * np.eye(len(A)), 1e-15)


@pytest.mark.parametrize("leading_shape", [(2,), (len(POINTS), 2)], ids=["shared", "per point"])
def test_rows_times_the_resolvent(form, leading_shape):
    A = dense(form)
    rows = random_complex(3, *leading_shape, len(A))
    resolvents = np.linalg.inv(POINTS[:, None, None] * np.eye(len(A)) - A)
    assert_close(form.times_resolvent(rows, POINTS), rows @ resolvents, 1e-13)


def test_the_transfer_matrix(form):
    A = dense(form)
    B = random_complex(3, len(A), 2)
    C = random_complex(4, 3, len(A))
    expected = [C @ np.linalg.solve(z * np.eye(len(A)) - A, B) for z in POINTS]
    assert_close(form.response(C, B, POINTS), expected, 1e-13)


def test_expm1_matches_the_matrix_exponential(form):
    A = dense(form)
    assert_close(dense(form.expm1(0.8)), linalg.expm(0.8 * A) - np.eye(len(A)), 1e-13)


def test_expm1_keeps_its_digits_over_a_short_time(form):
    """Subtracting I from the exponential would leave only four digits here."""
    time = 1e-12
    At = time * dense(form)
    assert_close(dense(form.expm1(time)), At + At @ At / 2, 1e-14)


def test_the_lyapunov_equation(form):
    A = dense(form)
    right_side = random_hermitian(len(A))
    assert_close(
        form.solve_lyapunov(right_side), linalg.solve_continuous_lyapunov(A, right_side), 1e-12
    )


def test_the_finite_time_gramian_matches_quadrature(form):
    A = dense(form)
    W = random_hermitian(len(A))

    def integrand(time):
        exponential = linalg.expm(time * A)
        return exponential @ W @ exponential.conj().T

    expected, _ = quad_vec(integrand, 0.0, 0.6, epsrel=1e-12)
    assert_close(form.finite_time_gramian(W, form.expm1(0.6)), expected, 1e-11)
