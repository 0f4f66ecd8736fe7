"""From the error indicators to the next mesh. Start at `refiner.py`.

- `refiner`: decides whether to stop, and which kind of refinement comes next.
- `marking`: the marking rules of the classical loop, which refines once after each solve. A new
  rule is a function in its table `RULES`, and a name in `_runtime.limits.MARKINGS`.
- `graded_steps`: the default, which refines many times after each solve.
- `grading`: the sequence of ever finer meshes from which such a step chooses.
- `error_model`: how the error of a cell falls when it is split or cut into layers.
- `regularity`: where an equation expects its eigenfunctions to be singular.
- `geometry`: refinement that brings curved cells closer to the true geometry.
"""
