"""From the bytes of a file or a pipe, or from Python objects, to grids of cells."""
