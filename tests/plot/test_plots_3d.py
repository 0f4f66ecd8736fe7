"""Pictures in 3D: which points the pixels show, and that no mode is blank."""

import dolfinx
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import rtpost
from rtpost import plot, shapes
from rtpost.plot._focus import VIEW_DIRECTION, Focus
from rtpost.plot._views import SolidView

pytestmark = pytest.mark.filterwarnings("error")
ONCE = {"adapt": False, "bounds": False}


def points_seen(domain, focus):
    position = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("P", 4, (3,))))
    position.interpolate(lambda x: x)
    solid = SolidView(domain, focus, 120)
    x = solid.values(position).real
    shown = np.isfinite(x[..., 0])
    area = shown.sum() * np.diff(solid.x)[0] * np.diff(solid.y)[0]
    return x[shown], area


def test_each_pixel_shows_the_first_point_on_its_ray():
    def within(x):
        return (abs(x) < 1).all(-1) & ~(x > 0).all(-1) & ~(x > cut).all(-1)

    cut = (-0.5, 0.5, -0.25)
    x, area = points_seen(shapes.fichera(), Focus((-1, -1, -1), (1, 1, 1), cut))
    assert within(x + 1e-4 * VIEW_DIRECTION).mean() > 0.999
    assert not within(x[:, None] - np.linspace(1e-4, 4, 80)[:, None] * VIEW_DIRECTION).any()
    assert area == pytest.approx(abs(VIEW_DIRECTION).sum(), rel=0.01)  # the shadow of a unit cube


@pytest.mark.long
def test_a_ball_is_round_and_has_no_cracks():
    ball = shapes.ball()
    x, area = points_seen(ball, whole := Focus.whole(ball))
    on_cut = abs(x - whole.cut).min(1) < 1e-2
    assert np.linalg.norm(x[~on_cut], axis=1) == pytest.approx(1, abs=1e-2)
    assert on_cut.mean() > 0.3
    assert area == pytest.approx(np.pi / (whole.high[0] - whole.low[0]) ** 2, rel=0.02)


@pytest.mark.parametrize("boundary", ["neumann", pytest.param("dirichlet", marks=pytest.mark.long)])
def test_every_mode_of_a_room_shows_its_peak(boundary):
    room = rtpost.Problem(shapes.box([6.1, 4.3, 2.7]), boundary=boundary)
    result = rtpost.solve(room, count=9, order=3, **ONCE)
    inside = np.random.default_rng(0).random((3000, 3)) * [6.1, 4.3, 2.7]
    for mode, ax in zip(result.modes, plot.modes(result).axes, strict=True):
        shown = abs(ax.images[0].get_array())
        assert shown.max() > 0.9 * abs(mode(inside)).max()
        assert (shown > 0.3 * shown.max()).mean() > 0.03
        assert ("cut open" in ax.get_xlabel()) == (boundary == "dirichlet")


def test_a_small_dot_is_found_in_the_mesh_and_in_its_mode():
    box = shapes.box([12, 12, 12], regions={"dot": {"box": [2, 3, 4, 4, 5, 6]}})
    ax = plot.mesh(box).axes[0]
    assert ax.get_xlabel() == "cut open to (3, 4, 5)"
    assert {*np.unique(ax.images[0].get_array().compressed())} == {1, 2}
    assert to_rgb(ax.get_legend().get_patches()[0].get_facecolor()) == pytest.approx(
        ax.images[0].to_rgba(1)[:3]
    )
    result = rtpost.solve(rtpost.Problem(box, c={"dot": 0, "background": 30}), order=3, **ONCE)
    assert plot.mode(result).axes[0].get_xlabel().startswith("a part of size")
