"""One reader for each mesh format. A reader understands a file, or refuses it and names the cause.

Every reader has the signature `read_x(path, original) -> FileMesh`. It reads `path`, which may be
the unpacked copy of a gzipped file. `original` is where the file would lie if it had been unpacked
in place, so that included and companion files are found beside it.

The readers are written here because meshio refuses many valid files, and drops parts of others
without a warning. Each reader says which.
"""
