"""What moves nodes: local coordinate systems, and the placing of an instance."""

import numpy as np
from scipy.spatial.transform import Rotation

from slq_fenicsx.meshing.elements import MeshFileError
from slq_fenicsx.meshing.formats.abaqus.keywords import Keyword
from slq_fenicsx.runtime.arrays import Array


def numbers(row: list[str], count: int) -> list[float]:
    """Entries that are blank or left out are 0."""
    values = [float(word.upper().replace("D", "E") or 0) for word in row[:count]]
    return values + [0.0] * (count - len(values))


def cartesian(points: Array, node_keyword: Keyword) -> Array:
    match node_keyword.parameters.get("SYSTEM", "R").upper():
        case "R":
            return points
        case "C":
            radius = points[:, 0]
            angle = np.radians(points[:, 1])
            return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2]])
        case other:
            raise MeshFileError(f"*NODE with SYSTEM={other} is not supported; write x, y, z")


def from_local(points: Array, system: Keyword) -> Array:
    """*SYSTEM gives the origin, a point on the first axis, and one in the first plane."""
    rows: list[list[str]] = [*system.rows(), [], []]
    first, second = rows[:2]
    origin, on_axis = np.reshape(numbers(first, 6), (2, 3))
    if not any(first[3:]):
        return points + origin
    along = on_axis - origin
    if second:
        normal = np.cross(along, numbers(second, 3) - origin)
    else:
        along = along * [1, 1, 0]
        normal = np.array([0.0, 0.0, 1.0])
    axes = np.array([along, np.cross(normal, along), normal])
    if not (lengths := np.linalg.norm(axes, axis=1, keepdims=True)).all():
        raise MeshFileError("the points of a *SYSTEM span no plane")
    return np.asarray(points @ (axes / lengths) + origin)


def placed(points: Array, instance: Keyword) -> Array:
    """A shift, then a turn by so many degrees about the line through two points."""
    for row in instance.rows():
        if len(row) <= 3:
            points = points + numbers(row, 3)
        elif (turn := np.array(numbers(row, 7)))[6]:
            axis = turn[3:6] - turn[:3]
            rotation = Rotation.from_rotvec(turn[6] * axis / np.linalg.norm(axis), degrees=True)
            points = rotation.apply(points - turn[:3]) + turn[:3]
    return points
