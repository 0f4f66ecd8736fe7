"""Problem files, and results on disk. Meshes are read by `_geometry/readers`.

Reading a problem (docs/problem-files.md); start at `problem_file.py`:

    problem_file.py  `read_problem`: the sections and their keys
    domain_table.py  the sections [domain] and [regions]
    toml_text.py     TOML as people type it, with advice on their mistakes

Saving and loading a result (docs/command-line.md#the-stored-format); start at `storage.py`:

    storage.py       `save` and `load`; a new format for viewing is added in `save_views`
    packing.py       a result as arrays and JSON values, and back
    folder.py        the files in a result's folder, its lock, and the atomic commit of a save
    paraview.py      the fields as VTK files
    report.py        the HTML report
    versions.py      the versions of the software, for the report and `rtpost info`

A problem file states a `Problem`. Apart from that, this package knows the equation only through
`_scalar/notation.py`.
"""
