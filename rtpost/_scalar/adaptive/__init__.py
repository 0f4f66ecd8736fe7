"""The scalar equation as the adaptive loop sees it. Start at `equation.py`.

- `equation`: the phases solve, postprocess, estimate and bound, behind `_adapt.equation.Equation`.
- `records`: what those phases return, and where the eigenfunctions are singular.
- `options`: the keywords of `solve` that choose the element, the estimator and the engine.
- `start`: the mesh and the element with which the loop begins.
- `prediction`: the errors before any solve, and a first mesh that suits them.
- `orders`: the order of the elements, from those errors and the work.
- `notes`: what a result must say about coefficients, poles and conditions.
- `certification`: the proof that follows the loop if `certify` is set.
- `tuning`: the constants of all this that were chosen by experiment.
"""
