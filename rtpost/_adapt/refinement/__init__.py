"""From the error indicators to the next mesh. Start at `refiner.py`.

- `refiner`: decides whether to stop, and which kind of refinement comes next. It also brings
  curved cells closer to the true geometry.
- `marking`: the marking rules of the classical loop, which refines once after each solve. A new
  rule is a function in its table `RULES`, and a name in `_runtime.limits.MARKINGS`.
- `planning`: the default, which chooses the degree and refines many times after each solve.
- `grading`: the ever finer meshes from which it chooses.
- `error_model`: how the error of a cell falls when it is split or cut into layers.
- `degrees`: the meshes and the work of the degrees that the next solve may have.
- `cost_model`: how many cells each degree needs, and how errors change with the degree.
"""
