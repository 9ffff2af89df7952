"""From a path to a `FileMesh`, whatever the format."""

import gzip
import tempfile
import zlib
from importlib import import_module
from pathlib import Path
from xml.etree.ElementTree import ParseError

from slq_fenicsx.meshing.elements import FileMesh, MeshFileError
from slq_fenicsx.runtime import limits

# The module in `formats`, its function, and the suffixes. Each is imported only when it is needed.
_READERS = (
    ("gmsh", "read_gmsh", ".msh"),
    ("xdmf", "read_xdmf", ".xdmf .xmf"),
    ("vtk", "read_vtk", ".vtk .vtu .vtp .vts .vtr .vti .pvtu"),
    ("abaqus.deck", "read_abaqus", ".inp"),
    ("med", "read_med", ".med"),
    ("medit", "read_medit", ".mesh"),
    ("dolfin", "read_dolfin", ".xml"),
    ("stl", "read_stl", ".stl"),
    ("nastran.deck", "read_nastran", ".bdf .nas .fem .dat"),
    ("netgen", "read_netgen", ".vol"),
)
_ADVICE = {
    ".geo": "a .geo file is a script; mesh it with gmsh, and give the .msh file",
    ".step .stp .iges .igs .brep": "it is a geometry; mesh it with Gmsh, and give the .msh file",
    ".unv .p3d": "its format is not supported; Gmsh converts it: gmsh FILE -0 -o mesh.msh",
    ".e .exo .ex2 .g .cgns .cas .case .foam .pvd .vtm .vtkhdf": (
        "its format is not supported; open it in ParaView, apply Merge Blocks, and save it as .vtu"
    ),
    ".obj .off .ply .meshb .su2 .ugrid .node .ele .mdpa": (
        "its format is not supported; `meshio convert FILE mesh.vtu` converts it"
    ),
    ".h5": "give the .xdmf file that describes it",
}
_TOO_LARGE = f"it is larger than the limit of {limits.MESH_FILE_BYTES >> 30} GiB"


def read_file(path: Path) -> FileMesh:
    if not path.is_file():
        raise MeshFileError("it is not a file" if path.exists() else "there is no such file")
    if path.stat().st_size > limits.MESH_FILE_BYTES:
        raise MeshFileError(_TOO_LARGE)
    if path.stat().st_size == 0:
        raise MeshFileError("it is empty")
    try:
        if path.stat().st_size < 1024 and path.read_bytes().startswith(b"version https://git-lfs"):
            raise MeshFileError("it is a Git LFS pointer; `git lfs pull` fetches the mesh")
        if path.suffix.lower() != ".gz":
            return _read(path, path)
        with tempfile.TemporaryDirectory() as scratch:
            return _read(_unpacked(path, Path(scratch)), path.with_suffix(""))
    except (MeshFileError, MemoryError):
        raise
    except PermissionError as error:
        raise MeshFileError(f"it cannot be opened: {error.strerror}") from None
    except ImportError as error:
        raise MeshFileError(
            f"its format needs {error.name}, whose import failed: {error}"
        ) from None
    except (ParseError, EOFError, zlib.error) as error:
        raise MeshFileError(
            f"it is truncated, damaged or not what its suffix says: {error}"
        ) from None
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"[:200]
        raise MeshFileError(
            f"it holds something that its reader does not expect ({cause})"
        ) from None


def _read(path: Path, original: Path) -> FileMesh:
    """Files that belong to the mesh lie beside `original`, also if `path` is an unpacked copy."""
    suffix = path.suffix.lower()
    for module, function, suffixes in _READERS:
        if suffix in suffixes.split():
            reader = getattr(import_module(f"slq_fenicsx.meshing.formats.{module}"), function)
            mesh: FileMesh = reader(path, original)
            return mesh
    for suffixes, advice in _ADVICE.items():
        if suffix in suffixes.split():
            raise MeshFileError(advice)
    known = " ".join(suffixes for *_, suffixes in _READERS)
    raise MeshFileError(
        f"its suffix is none of {known} (each also as .gz); export it as one of these"
    )


def _unpacked(path: Path, scratch: Path) -> Path:
    target = scratch / path.stem
    with gzip.open(path) as packed, target.open("wb") as file:
        while chunk := packed.read(1 << 24):
            if file.write(chunk) and file.tell() > limits.MESH_FILE_BYTES:
                raise MeshFileError(_TOO_LARGE)
    return target
