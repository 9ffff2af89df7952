"""Supports, attachments and patches, against closed forms and Hermite elements."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import CellType, create_interval, create_rectangle
from scipy.linalg import eigh
from scipy.optimize import brentq, minimize
from scipy.spatial import Delaunay

import slq_fenicsx as slq
from hermite import NODES, SHAPES, WEIGHTS
from mesh_files import saved, written
from support import WORLD, assert_close, unit_mesh

# Both have the rigidity 1, and the mass 1 for each length or area.
PLATE = slq.Plate(young=12 * 0.91e6, poisson=0.3, density=100, thickness=0.01)
BEAM = slq.Beam(young=1e8, density=100, area=1e-2, inertia=1e-8)
U, V = np.indices((7, 7)).reshape(2, -1)[::-1] / 6
QUADS = {"quad": np.arange(49).reshape(7, 7)[:-1, :-1].reshape(-1, 1) + np.array([0, 1, 8, 7])}
PZT = {"young": 61e9, "density": 7700, "d31": 1.8e-10}


def rates(mesh, count, **problem):
    return 2 * np.pi * slq.modes(slq.Problem(mesh, **problem), count).frequencies


def line(cells, length=1.0):
    return create_interval(WORLD, cells, [0, length])


def posts(*points, **more):
    return [slq.Support(point=point, **more) for point in points]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cells", "supports", "right"),
    [
        (40, posts(0, 1, 2), [9.8696, 15.418, 39.478]),
        (41, posts(0, 1, 2, 1), [9.8696, 15.418, 39.478]),
        (41, posts(1), [0, 3.5160, 15.418]),
        (40, posts(1, clamped=True), [3.5160, 3.5160, 22.034]),
        (40, [slq.Support(region="x < 1")], [3.5160, 22.034, 61.697]),
        (40, [slq.Support(facets="abs(x - 1) < 1e-6"), *posts(0, 2)], [9.8696, 15.418, 39.478]),
    ],
)
def test_a_beam_on_supports(cells, supports, right):
    np.testing.assert_allclose(
        rates(line(cells, 2), 3, structure=BEAM, supports=supports), right, 3e-4
    )


def test_a_clamp_inside_a_cell_warns():
    with pytest.warns(slq.SlqWarning, match="clamps the beam inside a cell"):
        assert_close(
            rates(line(81, 2), 2, structure=BEAM, supports=posts(1, clamped=True)),
            [3.516] * 2,
            0.025,
        )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("size", "held", "right"),
    [
        (1, {"supports": posts([0, 0], [0, 1], [1, 0], [1, 1])}, [7.1109, 15.770]),
        (
            1,
            {"fixed": "x < 1e-9 or y < 1e-9", "guided": "x > 1 - 1e-9 or y > 1 - 1e-9"},
            [4.9348, 24.674],
        ),
        (1, {"guided": "all"}, [0, 9.8696]),
        (
            2,
            {"fixed": "all", "supports": [slq.Support(facets="abs(x - 1) < 1e-9")]},
            [19.739, 23.646],
        ),
        (
            2,
            {"fixed": "all", "supports": [slq.Support(facets="abs(x - 1) < 1e-9", clamped=True)]},
            [23.646] * 2,
        ),
    ],
)
def test_a_plate_on_supports(size, held, right):
    mesh = create_rectangle(WORLD, [[0, 0], [size, 1]], [8 * size, 8])
    np.testing.assert_allclose(rates(mesh, 2, structure=PLATE, **held), right, 1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("held", "rigid"),
    [
        ({"supports": posts([0.31, 0.47])}, 2),
        ({"supports": posts([0.1, 0.2], [0.4, 0.5], [0.7, 0.8])}, 1),
        ({"supports": posts([0.1, 0.2], [0.4, 0.5], [0.7, 0.3])}, 0),
        ({"guided": "x < 1e-9"}, 2),
        ({"guided": "x < 1e-9", "attachments": [slq.Attachment(point=[0.3, 0.4], stiffness=5)]}, 1),
        (
            {
                "fixed": "none",
                "attachments": [
                    slq.Attachment(kind="absorber", point=[0.3, 0.4], mass=1, stiffness=5)
                ],
            },
            3,
        ),
    ],
)
def test_rigid_motions_are_exact_whatever_is_left_free(held, rigid):
    ours, alone = (
        rates(unit_mesh(2, 2, comm), 5, structure=PLATE, **held) for comm in (WORLD, MPI.COMM_SELF)
    )
    assert np.sum(ours == 0) == rigid and ours[rigid] > 0.5
    assert_close(ours, alone, 1e-8)


@pytest.mark.parallel
def test_a_support_between_the_nodes_stays_still_in_time():
    data = {
        "final_time": 1,
        "steps": 4,
        "alpha": 0.1,
        "sigma": 1,
        "velocity": 1,
        "supports": posts(0.45),
    }
    solution = slq.solve(slq.Problem(line(3), degree=2, **data))
    still, moving = solution.sample(1, probes=[0.45, 0.9]).displacement[0].T
    assert np.abs(still).max() < 1e-13 * np.abs(moving).max()
    field = solution.path().displacement[3]
    x = np.concatenate(WORLD.allgather(field.function_space.tabulate_dof_coordinates()[:, 0]))
    values = np.concatenate(WORLD.allgather(field.x.array))
    near = np.abs(x - 0.5) < 0.17
    assert abs(np.polyval(np.polyfit(x[near], values[near], 2), 0.45)) < 1e-12


@pytest.mark.parallel
def test_single_nodes_of_a_file_are_supports(shared_path):
    text = "*Node\n" + "".join(
        f"{k + 1}, {u}, {v}\n" for k, (u, v) in enumerate(zip(U, V, strict=True))
    )
    text += "*Element, type=S4\n" + "".join(
        f"{k + 1}, {str(list(map(int, q + 1)))[1:-1]}\n" for k, q in enumerate(QUADS["quad"])
    )
    mesh, tags = slq.read_mesh(
        saved(shared_path / "a.inp", text + "*Nset, nset=posts\n1, 7, 43, 49\n"), refine=1
    )
    for support in (
        slq.Support(point="posts"),
        slq.Support(facets=["posts"]),
        slq.Support(region="posts"),
    ):
        assert rates(mesh, 1, structure=PLATE, tags=tags, supports=[support]) == pytest.approx(
            7.1109, rel=1e-3
        )
    with pytest.raises(slq.InputError, match=r"no tag 'post'.*did you mean posts"):
        slq.Problem(mesh, structure=PLATE, tags=tags, supports=posts("post"))


@pytest.mark.parametrize(
    ("points", "fixed", "right"),
    [
        (np.c_[U, V * np.cos(0.5), V * np.sin(0.5)] + 1, "none", [0, 0, 0, 13.468]),
        (
            np.c_[U * 0.96 - V * 0.28, U * 0.28 + V * 0.96, 0 * U] / 7,
            "0.96*x + 0.28*y < 1e-4",
            [0, 49 * 6.6437],
        ),
    ],
)
def test_rounded_coordinates_change_no_rigid_motion(shared_path, points, fixed, right):
    mesh = slq.read_mesh(written(shared_path / "a.vtu", points.round(6), QUADS))[0]
    np.testing.assert_allclose(rates(mesh, len(right), structure=PLATE, fixed=fixed), right, 2e-3)


@pytest.mark.parallel
def test_refinement_keeps_a_supported_disc_and_a_supported_square(shared_path):
    rings = [r / 6 * np.exp(1j * np.pi / 3 / r * np.arange(6 * r)) for r in range(1, 7)]
    points = np.append(0, np.concatenate(rings))[:, None].view(float)
    disc = written(
        shared_path / "a.vtu",
        np.pad(points, ((0, 0), (0, 1))),
        {"triangle": Delaunay(points).simplices},
    )
    coarse, fine = (rates(slq.read_mesh(disc, refine=k)[0], 1, structure=PLATE) for k in (0, 1))
    assert fine == pytest.approx(coarse, rel=2e-3) and fine == pytest.approx(4.935, rel=6e-3)
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1.0, 0]])
    square = written(shared_path / "b.vtu", corners, {"triangle": [[0, 1, 2], [0, 2, 3]]})
    assert rates(slq.read_mesh(square, refine=3)[0], 1, structure=PLATE) == pytest.approx(
        19.739, rel=1e-3
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dimension", "fixed", "warns"),
    [
        (1, "x < 1e-6 or abs(x - 0.5) < 1e-6", True),
        (1, "x < 1e-6 or abs(x - 0.5) < 0.2", True),
        (1, "x < 0.4", False),
        (2, "abs(sin(2*pi*x)) < 1e-6", True),
        (2, "x < 1e-6 or hypot(x - 0.6, y - 0.5) < 0.2", True),
        (2, "x < 0.07 or y > 0.6", False),
    ],
)
def test_a_condition_that_means_a_support_inside_warns(dimension, fixed, warns, recwarn):
    slq.Problem(unit_mesh(dimension, 8), structure=(BEAM, PLATE)[dimension - 1], fixed=fixed)
    assert any("[[supports]]" in str(warning.message) for warning in recwarn) == warns


def test_a_footprint_on_an_upright_plate(shared_path):
    mesh = slq.read_mesh(written(shared_path / "a.vtu", np.c_[U, 0 * U, V], QUADS), refine=1)[0]
    patches = [
        slq.Actuator(kind="piezo", point=[0.3, 0, 0.4], size=s) for s in ([0.2, 0.1], [0.2, 0, 0.1])
    ]
    right = (
        4 * np.pi**2 * 0.02 * np.prod(np.sin(np.pi * np.array([0.3, 0.4])) * np.sinc([0.1, 0.05]))
    )
    assert_close(
        abs(slq.modes(slq.Problem(mesh, structure=PLATE, actuators=patches), 1).actuators[0]),
        [right] * 2,
        2e-3,
    )


@pytest.mark.parallel
def test_a_tip_mass_and_a_mass_amid_a_plate():
    modes = slq.modes(
        slq.Problem(
            line(30),
            structure=BEAM,
            clamped="x < 1e-9",
            damping=0.3,
            viscosity=1e-3,
            attachments=[slq.Attachment(point=1, mass=1)],
        ),
        3,
    )
    found = 2 * np.pi * modes.frequencies
    np.testing.assert_allclose(np.sqrt(found), [1.247917, 4.031139, 7.134132], 1e-5)
    np.testing.assert_allclose(modes.damping_ratios, (0.3 / found + 1e-3 * found) / 2, 1e-10)
    middle = [slq.Attachment(point=[0.5, 0.5], mass=0.25)]
    assert rates(unit_mesh(2, 12), 1, structure=PLATE, attachments=middle) == pytest.approx(
        13.726, rel=1e-3
    )


def test_a_spring_and_a_damper_on_a_wire():
    attached = [slq.Attachment(point=0.5, stiffness=10, damping=1e-4)]
    modes = slq.modes(slq.Problem(line(20), degree=3, attachments=attached), 1)
    rate = brentq(lambda w: 10 * np.sin(w / 2) + 2 * w * np.cos(w / 2), 3.2, 6.2)
    at_middle = np.sin(rate / 2) ** 2 / (0.5 - np.sin(rate) / (2 * rate))
    assert 2 * np.pi * modes.frequencies == pytest.approx(rate, rel=1e-8)
    assert modes.damping_ratios == pytest.approx(1e-4 * at_middle / (2 * rate), rel=1e-6)


@pytest.mark.filterwarnings("ignore:no controller can save")
def test_the_best_absorber_under_white_noise():
    """One undamped mass: a wire of two cells has the mass 1/3 and the stiffness 4 at its middle."""
    mesh = line(2)
    k = slq.StationaryController([], [], [], 0, 0, ["actuator 0"], ["sensor 0"], ["any"])
    devices = {"actuators": [slq.Actuator(point=0.5)], "sensors": [slq.Sensor(point=0.5, noise=1)]}

    def motion(tuning, ratio):
        rate = tuning * 12**0.5
        mass = 0.05 / 3
        absorber = slq.Attachment(
            kind="absorber",
            point=0.5,
            mass=mass,
            stiffness=mass * rate**2,
            damping=2 * ratio * mass * rate,
        )
        problem = slq.Problem(
            mesh,
            alpha=1,
            attachments=[absorber],
            disturbances=[slq.Disturbance(point=0.5)],
            **devices,
        )
        return slq.design(problem, controller=k, uncertainty=0).uncontrolled_cost

    simplex = {"initial_simplex": [[0.96, 0.11], [0.97, 0.11], [0.96, 0.1]], "xatol": 1e-5}
    best = minimize(lambda x: motion(*x), [0.96, 0.11], method="Nelder-Mead", options=simplex).x
    np.testing.assert_allclose(best, [0.96421, 0.10977], atol=2e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"method": "cg"}, {"modes": "dense"}, {"modes": "krylov"}])
def test_every_method_sees_an_absorber_and_a_support(options):
    """Against the Riccati recursion on matrices that are written out by hand."""
    mounts = [
        slq.Attachment(kind="absorber", point=0.75, mass=0.2, stiffness=3, damping=0.1),
        slq.Attachment(point=1, mass=0.3, stiffness=2),
    ]
    problem = slq.Problem(
        line(2),
        **{
            "final_time": 1,
            "steps": 5,
            "alpha": 0.1,
            "damping": 0.4,
            "viscosity": 0.02,
            "displacement": "x - 0.125",
        },
        **{"supports": posts(0.125), "attachments": mounts, "actuators": [slq.Actuator(point=0.5)]},
        disturbances=[slq.Disturbance(point=1)],
    )
    tie = np.array([[-1 / 3, 0, 0], [1, 0, 0], [0, 1, 0]])
    tip = np.diag([0, 1, 0])
    stroke = np.array([-0.5, -0.5, 1])
    Q = tie.T @ np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]]) @ tie / 12
    M = Q + 0.3 * tip
    K = 2 * tie.T @ np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) @ tie + 2 * tip
    D = 0.4 * M + 0.02 * K + 0.1 * np.outer(stroke, stroke)
    M = M + np.diag([0, 0, 0.2])
    K = K + 3 * np.outer(stroke, stroke)
    A = np.block([[0 * M, np.eye(3)], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]])
    back = np.linalg.inv(np.eye(6) - 0.1 * A)
    step = 2 * back - np.eye(6)
    (push, shake) = (back[:, 3:] @ np.linalg.inv(M)).T[:2]
    P = np.zeros((6, 6))
    cost = 0.0
    start = np.array([0.375, 0.875, 0.625, 0, 0, 0])
    for _ in range(5):
        cost = cost + 0.2 * shake @ P @ shake
        gain = 0.2 * push @ P @ step
        P = (
            0.2 * np.pad(Q, (0, 3))
            + step.T @ P @ step
            - np.outer(gain, gain) / (0.02 + 0.04 * push @ P @ push)
        )
    solution = slq.solve(problem, tolerance=1e-10, **options)
    assert solution.expected_cost == pytest.approx((cost + start @ P @ start) / 2, rel=1e-9)
    path = solution.path()
    with pytest.raises(slq.InputError, match="absorber"):
        solution.feedback(0, path.displacement[0], path.velocity[0])


def hermite_cantilever(nodes, mass, rigidity):
    """Its first three rates, and each mode's slope at the nodes."""
    M, K = np.zeros((2, 2 * len(nodes), 2 * len(nodes)))
    for k, (h, middle) in enumerate(zip(np.diff(nodes), (nodes[1:] + nodes[:-1]) / 2, strict=True)):
        for matrix, order, weight in ((M, 0, mass(middle)), (K, 2, rigidity(middle))):
            basis = np.array(
                [
                    shape.deriv(order)((NODES + 1) / 2) * h ** (j % 2 - order)
                    for j, shape in enumerate(SHAPES)
                ]
            )
            matrix[2 * k : 2 * k + 4, 2 * k : 2 * k + 4] += (
                weight * h / 2 * basis * WEIGHTS @ basis.T
            )
    inverses, shapes = (part[..., :-4:-1] for part in eigh(M[2:, 2:], K[2:, 2:]))
    return inverses**-0.5, np.pad(shapes / np.sqrt(inverses), ((2, 0), (0, 0)))[1::2]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("start", "sides"), [(0.05, 1), (0.053, 2), (0.0575, 1), (0.0599, 2), (0.053, 0)]
)
def test_a_patched_beam_against_hermite_elements(start, sides):
    """Without sides, the same stiffening is written into the beam's properties."""
    host = 70e9 * 4e-5
    own = 61e9 * 0.03 * 5e-4
    lever = 7.5e-4
    end = start + 0.062
    pull = 1 / (1 / host + 1 / own) if sides == 1 else 2 * own
    added = (sides or 2) * own * 5e-4**2 / 12 + pull * lever**2
    heavier = (sides or 2) * 7700 * 0.03 * 5e-4
    nodes = np.unique(
        [*np.linspace(0, start, 5), *np.linspace(start, end, 6), *np.linspace(end, 0.4, 20)]
    )
    right, slopes = hermite_cantilever(
        nodes,
        lambda x: 0.108 + heavier * (start < x < end),
        lambda x: 70e9 * 4e-11 / 12 + added * (start < x < end),
    )
    moment = pull * lever * 1.8e-10 / 5e-4
    on = f"({start} < x < {end})" if not sides else "0"
    place = {"point": start + 0.031, "size": 0.062}
    beam = slq.Beam(
        young=70e9,
        density=2700,
        area=f"4e-5 + {heavier / 2700}*{on}",
        inertia=f"4e-11/12 + {added / 70e9}*{on}",
    )
    drive = (
        {"patch": slq.Patch(thickness=5e-4, width=0.03, sides=sides, **PZT)}
        if sides
        else {"shape": moment}
    )
    devices = {
        "actuators": [slq.Actuator(kind="piezo", **drive, **place)],
        "sensors": [slq.Sensor(quantity="curvature", noise=1, **place)],
    }
    couplings = moment * np.abs(slopes[9] - slopes[4])
    # The error falls as the square of the cells' length, beside that of the mode's waves.
    for cells, count in ((40, 1), (130, 3)):
        problem = slq.Problem(line(cells, 0.4), structure=beam, clamped="x < 1e-9", **devices)
        modes = slq.modes(problem, count)
        np.testing.assert_allclose(2 * np.pi * modes.frequencies, right[:count], 1e-3)
        assert_close(np.abs(modes.actuators[:, 0]), couplings[:count], 3e-3)
        assert_close(modes.sensors * moment * 0.062, modes.actuators, 1e-9)


@pytest.mark.parametrize("cell", [CellType.triangle, CellType.quadrilateral])
def test_a_patch_that_covers_a_plate_makes_a_laminate(cell):
    """With one Poisson's ratio, its rigidity is that about the neutral plane."""
    mesh = create_rectangle(WORLD, [[0, 0], [1, 1]], [6, 6], cell)
    patch = slq.Patch(thickness=0.004, young=2e7, poisson=0.3, density=250)
    covered = [slq.Sensor(point=[0.5, 0.5], size=1, patch=patch, noise=1)]
    moduli, depths, middles = np.array([[12e6, 2e7 / 0.91], [0.01, 0.004], [0.005, 0.012]])
    neutral = np.average(middles, weights=moduli * depths)
    rigidity = moduli @ (depths**3 / 12 + depths * (middles - neutral) ** 2)
    devices = {"sensors": covered, "actuators": [slq.Actuator(point=[0.5, 0.5])]}
    assert rates(mesh, 1, structure=PLATE, **devices) == pytest.approx(
        19.739 * (rigidity / 2) ** 0.5, rel=1e-3
    )


def test_a_bare_point_on_a_membrane_warns():
    for mounts in (
        {"attachments": [slq.Attachment(point=[0.5, 0.5], stiffness=1)]},
        {"supports": posts([0.5, 0.5])},
    ):
        with pytest.warns(slq.SlqWarning, match="depends on the mesh"):
            slq.Problem(unit_mesh(2, 2), **mounts)


def piezo(**changes):
    patch = {"thickness": 1e-3, "width": 0.1, **PZT} | changes
    return {"actuators": [slq.Actuator(kind="piezo", point=0.5, size=0.2, patch=patch)]}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("mounts", "message"),
    [
        (
            {"attachments": [slq.Attachment(point=0.5, mass=-1)]},
            r"attachments\[0\].mass: must be 0 or more",
        ),
        (
            {"attachments": [slq.Attachment(point=0.5, kind="absorber", stiffness=1)]},
            "mass: must be greater",
        ),
        (
            {"attachments": [slq.Attachment(point=0.5, kind="absorber", mass=1)]},
            "stiffness: must be greater",
        ),
        ({"attachments": [slq.Attachment(point=0.5)]}, "needs a mass, a stiffness or a damping"),
        (
            {"attachments": [slq.Attachment(point=1.5, mass=1)]},
            r"attachments\[0\].point: .* outside the mesh",
        ),
        ({"supports": posts(1.5)}, r"supports\[0\].point: .* outside the mesh"),
        ({"supports": [slq.Support()]}, "exactly one of point, facets and region"),
        ({"supports": [slq.Support(region="all")]}, "holds the whole mesh"),
        (
            {"actuators": [slq.Actuator(on="shaker")]},
            r"actuators\[0\].on: no absorber is named 'shaker'",
        ),
        (piezo(thickness=0.25), "patch.thickness: 0.25 is more than its host's"),
        (piezo(width=None), "patch.width: is required on a beam"),
        (piezo(d31=None), "patch.d31: is required for a piezo"),
        (piezo(sides=3), "patch.sides"),
    ],
)
def test_refusals(mounts, message):
    with pytest.raises(slq.InputError, match=message):
        rates(line(4), 1, structure=BEAM, **mounts)
