"""Draws l-shape.png, the README's picture. Run it as `python docs/images/l_shape.py`."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import rtpost

result = rtpost.solve(rtpost.Problem(rtpost.shapes.l_shape()), count=3, tol=1e-11)

figure = Figure(figsize=(10, 2.9), dpi=150, layout="constrained")
*for_modes, for_mesh = figure.subplots(1, 4)
rtpost.plot.modes(result, ax=for_modes)
for ax, mode, name in zip(for_modes, result.modes, ["λ₁", "λ₂", "λ₃"], strict=True):
    ax.set_title(f"{name} = {mode.eigenvalue:.10f}", size="medium")
rtpost.plot.mesh(result, ax=for_mesh)
for_mesh.set_axis_off()

image = io.BytesIO()
figure.savefig(image, format="png")
small = Image.open(image).convert("RGB").quantize(256, dither=Image.Dither.NONE)
small.save(Path(__file__).with_name("l-shape.png"), optimize=True)
