"""Adding the groups of a separate file of tags to the contents of a mesh file."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from slq_fenicsx.meshing.cleaning import check_nodes_exist
from slq_fenicsx.meshing.records import ElementBlock, FileMesh, MeshFileError
from slq_fenicsx.meshing.simplifying import pad_to_3d
from slq_fenicsx.runtime.arrays import Array, Indices

# A point matches its nearest node if that is nearer than this fraction of the distance to the
# second nearest. The value is empirical: it allows for coordinates that a file has rounded.
_MATCH_DISTANCE_RATIO = 1e-3


def add_groups_from_tag_file(mesh: FileMesh, tag_file: FileMesh, file_stem: str) -> None:
    """Append the groups and warnings of another file of the same mesh to `mesh`, in place.

    Nodes are matched by their coordinates. A tag file without points uses the mesh's numbering. If
    the mesh already has an array of the same name, the tag file's is renamed to `file_stem`.
    """
    if not tag_file.groups:
        raise MeshFileError("it holds no tags")
    mesh_node = _match_points(mesh.points, tag_file.points)
    taken_array_names = {group.array_name for group in mesh.groups}
    for group in tag_file.groups:
        check_nodes_exist(group.blocks, len(mesh_node))
        blocks = [ElementBlock(block.kind, mesh_node[block.nodes]) for block in group.blocks]
        if any((block.nodes < 0).any() for block in blocks):
            raise MeshFileError("it tags elements whose nodes are not those of mesh.file")
        array_name = group.array_name
        if group.name is None and array_name in taken_array_names:
            array_name = file_stem
        mesh.groups.append(replace(group, blocks=blocks, array_name=array_name))
    mesh.warnings += tag_file.warnings


def _match_points(mesh_points: Array, tag_points: Array) -> Indices:
    """Return the index in `mesh_points` of each of `tag_points`, or −1 where none matches."""
    mesh_points = pad_to_3d(mesh_points)
    tag_points = pad_to_3d(tag_points)
    if len(tag_points) == 0 or np.array_equal(mesh_points, tag_points):
        return np.arange(len(mesh_points))
    distances, neighbours = KDTree(mesh_points).query(tag_points, k=2)
    nearest_distance, second_distance = distances.T
    is_match = nearest_distance < _MATCH_DISTANCE_RATIO * second_distance
    return np.where(is_match, neighbours[:, 0], -1)
