"""The adaptive loop and its result. It knows no equation, and sees one through `Equation`.

Start at `loop.py`, and read `equation.py` beside it.

- `loop`: solve, postprocess, estimate, bound and refine, until the tolerance is met.
- `equation`: what the loop asks of an equation, and the records that its phases return.
- `eigensolves`: which eigensolves cover the window on one mesh.
- `step`: what is known after one solve, judged against the tolerance.
- `history`: the solves so far, the best of them, and the time that each phase took.
- `refinement/`: from the indicators to the next mesh.
- `options`, `window`, `values`: the keywords of `solve`, and their checks.
- `summary`, `result`, `table`: the `Result`, its notes, and how it is printed.
- `tuning`: the constants of all this that were chosen by experiment.
"""
