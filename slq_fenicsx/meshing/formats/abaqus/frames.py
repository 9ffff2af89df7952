"""Transformations of an Abaqus deck's nodes: local coordinate systems, and placed instances.

Points have the shape (points, 3) throughout.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from slq_fenicsx.meshing.formats.abaqus.keywords import Keyword, parse_floats
from slq_fenicsx.meshing.records import MeshFileError
from slq_fenicsx.runtime.arrays import Array


def to_cartesian(points: Array, node_keyword: Keyword) -> Array:
    """Convert the coordinates of a *NODE from its SYSTEM: R (rectangular) or C (cylindrical)."""
    system = node_keyword.parameters.get("SYSTEM", "R").upper()
    if system == "R":
        return points
    if system != "C":
        raise MeshFileError(f"*NODE with SYSTEM={system} is not supported; write x, y, z")
    radius, degrees, z = points.T
    angle = np.radians(degrees)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])


def local_to_global(points: Array, system: Keyword) -> Array:
    """Convert points from the local frame that a *SYSTEM defines to the global one.

    The first data line holds the origin, and optionally a point on the local x axis. The optional
    second line holds a point in the local xy plane. Without it, the local z axis is the global one.
    """
    rows = list(system.rows())
    first_row = rows[0] if rows else []
    origin, point_on_x_axis = np.reshape(parse_floats(first_row, 6), (2, 3))
    is_translation_only = not any(first_row[3:])
    if is_translation_only:
        return points + origin

    x_axis = point_on_x_axis - origin
    if len(rows) > 1:
        point_in_xy_plane = parse_floats(rows[1], 3)
        z_axis = np.cross(x_axis, point_in_xy_plane - origin)
    else:
        x_axis = x_axis * [1, 1, 0]
        z_axis = np.array([0.0, 0.0, 1.0])
    axes = np.array([x_axis, np.cross(z_axis, x_axis), z_axis])
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    if not lengths.all():
        raise MeshFileError("the points of a *SYSTEM span no plane")
    return np.asarray(points @ (axes / lengths) + origin)


def position_instance(points: Array, instance: Keyword) -> Array:
    """Apply the translation and the rotation in the data lines of an *INSTANCE.

    A translation has up to three numbers. A rotation has two points on its axis, and then an angle
    in degrees.
    """
    for row in instance.rows():
        if len(row) <= 3:
            points = points + parse_floats(row, 3)
            continue
        *axis_coordinates, degrees = parse_floats(row, 7)
        if degrees:
            axis_start, axis_end = np.reshape(axis_coordinates, (2, 3))
            axis = axis_end - axis_start
            rotation = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True)
            points = rotation.apply(points - axis_start) + axis_start
    return points
