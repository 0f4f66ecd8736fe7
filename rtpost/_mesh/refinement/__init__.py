"""Ways to refine a domain. They keep its names, its exact geometry and its cellwise data.

- `bisection.py`: marked and uniform refinement, and rebalancing. Start here.
- `layers.py`: geometric layers at singular vertices and edges.

Which cells to refine is decided in `rtpost._adapt`.
"""
