"""Problem files, and results on disk. Meshes are read by `_geometry/readers`.

Reading a problem (docs/problem-files.md); start at `problem_file.py`:

    problem_file.py  `read_problem`: the sections, their keys, and what they state
    toml_text.py     TOML as people type it, with advice on their mistakes

Saving and loading a result (docs/command-line.md#the-stored-format); start at `storage.py`:

    storage.py       `save` and `load`: the folder's files, its lock, and the atomic commit
    packing.py       a result as arrays and JSON values, and back
    paraview.py      the fields as VTK files
    report.py        the HTML report, and the versions of the software

A new format for viewing is added in `storage.save_views`, and its files in `storage._view_files`.

A problem file states a `Problem`. Apart from that, this package knows the equation only through
`_scalar/notation.py`.
"""
