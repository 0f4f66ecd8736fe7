"""The public functions that put an equation and the adaptive loop together. Start at `solve.py`.

- `solve`: one problem, to a tolerance.
- `bands`: a periodic problem along a path of Bloch vectors.
"""
