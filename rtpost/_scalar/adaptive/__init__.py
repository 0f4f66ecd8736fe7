"""The scalar equation as the adaptive loop sees it. Start at `equation.py`.

- `equation`: the phases solve, postprocess, estimate and bound, behind `_adapt.equation.Equation`.
- `records`: what those phases return, with the functions and the counts behind the numbers.
- `regularity`: where the eigenfunctions are singular, for the loop's error model.
- `options`: the keywords of `solve` that choose the element, the estimator and the engine.
- `start`: the problem and the element with which the loop begins.
- `first_mesh`: the mesh on which it begins.
- `orders`, `cost_model`: the order of the elements, from a priori estimates of error and cost.
- `notes`: what a result must say about coefficients, poles and conditions.
- `certification`: the proof that follows the loop if `certify` is set.
- `tuning`: the constants of all this that were chosen by experiment.
"""
