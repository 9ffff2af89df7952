"""Reading a mesh file of any supported format into a `FileMesh`, chosen by the file's suffix."""

import gzip
import tempfile
import zlib
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import ParseError

from slq_fenicsx.meshing.records import FileMesh, MeshFileError
from slq_fenicsx.runtime import limits


class _MeshFormat(NamedTuple):
    """A supported format. Its reader is named by strings, so that it is imported only if needed."""

    module: str
    function: str
    suffixes: tuple[str, ...]

    def import_reader(self) -> Callable[[Path, Path], FileMesh]:
        """Import the format's module from `formats`, and return the function that reads a file."""
        module = import_module(f"slq_fenicsx.meshing.formats.{self.module}")
        return getattr(module, self.function)


_FORMATS = (
    _MeshFormat("gmsh.reader", "read_gmsh", (".msh",)),
    _MeshFormat("xdmf", "read_xdmf", (".xdmf", ".xmf")),
    _MeshFormat("vtk", "read_vtk", (".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti", ".pvtu")),
    _MeshFormat("abaqus.deck", "read_abaqus", (".inp",)),
    _MeshFormat("med", "read_med", (".med",)),
    _MeshFormat("medit", "read_medit", (".mesh",)),
    _MeshFormat("dolfin", "read_dolfin", (".xml",)),
    _MeshFormat("stl", "read_stl", (".stl",)),
    _MeshFormat("nastran.deck", "read_nastran", (".bdf", ".nas", ".fem", ".dat")),
    _MeshFormat("netgen", "read_netgen", (".vol",)),
)

# What to tell the user about well-known suffixes that have no reader.
_CONVERSION_ADVICE = {
    (".geo",): "a .geo file is a script; mesh it with gmsh, and give the .msh file",
    (".step", ".stp", ".iges", ".igs", ".brep"): (
        "it is a geometry; mesh it with Gmsh, and give the .msh file"
    ),
    (".unv", ".p3d"): "its format is not supported; Gmsh converts it: gmsh FILE -0 -o mesh.msh",
    (".e", ".exo", ".ex2", ".g", ".cgns", ".cas", ".case", ".foam", ".pvd", ".vtm", ".vtkhdf"): (
        "its format is not supported; open it in ParaView, apply Merge Blocks, and save it as .vtu"
    ),
    (".obj", ".off", ".ply", ".meshb", ".su2", ".ugrid", ".node", ".ele", ".mdpa"): (
        "its format is not supported; after `pip install meshio`, "
        "`meshio convert FILE mesh.vtu` converts it"
    ),
    (".h5",): "give the .xdmf file that describes it",
}

_TOO_LARGE = f"it is larger than the limit of {limits.MESH_FILE_BYTES // 2**30} GiB"
# A Git LFS pointer is a few lines of text, so a larger file need not be opened to rule it out.
_LFS_POINTER_MAX_BYTES = 1024
# Unpacking in chunks stops a file that exceeds the size limit before it fills the disk.
_GZIP_CHUNK_BYTES = 2**24
# The text of a library's exception may quote much of the file.
_MAX_CAUSE_LENGTH = 200


def read_file(path: Path) -> FileMesh:
    """Read a mesh file, which may be gzipped, without checking its cells.

    Raises:
        MeshFileError: If the file is missing, unsupported or malformed. Any other exception from
            a reader, except a `MemoryError`, is turned into one.
    """
    _check_existence_and_size(path)
    try:
        if _is_git_lfs_pointer(path):
            raise MeshFileError("it is a Git LFS pointer; `git lfs pull` fetches the mesh")
        if path.suffix.lower() != ".gz":
            return _read_by_suffix(path, original=path)
        with tempfile.TemporaryDirectory() as scratch:
            unpacked = _gunzip(path, Path(scratch))
            return _read_by_suffix(unpacked, original=path.with_suffix(""))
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
        cause = f"{type(error).__name__}: {error}"[:_MAX_CAUSE_LENGTH]
        raise MeshFileError(
            f"it holds something that its reader does not expect ({cause})"
        ) from None


def _check_existence_and_size(path: Path) -> None:
    if not path.is_file():
        raise MeshFileError("it is not a file" if path.exists() else "there is no such file")
    size = path.stat().st_size
    if size > limits.MESH_FILE_BYTES:
        raise MeshFileError(_TOO_LARGE)
    if size == 0:
        raise MeshFileError("it is empty")


def _is_git_lfs_pointer(path: Path) -> bool:
    if path.stat().st_size >= _LFS_POINTER_MAX_BYTES:
        return False
    return path.read_bytes().startswith(b"version https://git-lfs")


def _read_by_suffix(path: Path, original: Path) -> FileMesh:
    """Read `path`, which may be an unpacked copy. Files that it refers to lie beside `original`."""
    suffix = path.suffix.lower()
    for mesh_format in _FORMATS:
        if suffix in mesh_format.suffixes:
            read = mesh_format.import_reader()
            return read(path, original)
    for suffixes, advice in _CONVERSION_ADVICE.items():
        if suffix in suffixes:
            raise MeshFileError(advice)
    supported = " ".join(known for mesh_format in _FORMATS for known in mesh_format.suffixes)
    raise MeshFileError(
        f"its suffix is none of {supported} (each also as .gz); export it as one of these"
    )


def _gunzip(path: Path, folder: Path) -> Path:
    """Unpack a .gz file into a folder, and return the path of the copy."""
    target = folder / path.stem
    with gzip.open(path) as packed, target.open("wb") as unpacked:
        while chunk := packed.read(_GZIP_CHUNK_BYTES):
            unpacked.write(chunk)
            if unpacked.tell() > limits.MESH_FILE_BYTES:
                raise MeshFileError(_TOO_LARGE)
    return target
