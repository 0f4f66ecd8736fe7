"""What the pictures hold, read from their artists and their pixels."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from launch import ROOT, computed
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.quiver import Quiver
from references import L_SHAPE, PI2

import rtpost
from rtpost import Domain, plot, shapes

pytestmark = pytest.mark.filterwarnings("error")


def solved(domain, coefficients=None, **options):
    problem = rtpost.Problem(domain, **(coefficients or {}))
    return rtpost.solve(problem, **{"bounds": False, **options})


@pytest.fixture(scope="module")
def square():
    """On four cells, so that a picture from values at the vertices would be far off."""
    return solved(shapes.square(n=1, diagonal="crossed"), count=3, order=6, adapt=False)


@pytest.fixture(scope="module")
def adaptive():
    return solved(shapes.l_shape(), count=2, order=1, marking="dorfler", tol=1e-4, bounds=True)


@pytest.fixture(scope="module")
def cube():
    return solved(shapes.cube(n=2), order=2, adapt=False)


def pixels(image):
    """The coordinates of the pixels' centres, and their values."""
    left, right, bottom, top = image.get_extent()
    values = image.get_array().filled(np.nan)
    rows, columns = ((np.arange(count) + 0.5) / count for count in values.shape)
    return *np.meshgrid(left + (right - left) * columns, bottom + (top - bottom) * rows), values


def curves(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_a_mode_is_resolved_inside_its_cells(square):
    x, y, values = pixels(plot.mode(square).axes[0].images[0])
    np.testing.assert_allclose(values, 2 * np.sin(np.pi * x) * np.sin(np.pi * y), atol=1e-4)


@pytest.mark.parametrize("scale", [1e-9, pytest.param(1e6, marks=pytest.mark.long)])
def test_a_disk_is_round_at_any_scale(scale, tmp_path):
    ax = plot.mesh(shapes.disk(scale=scale), path=tmp_path / "disk.png").axes[0]
    x, y, values = pixels(ax.images[0])
    np.testing.assert_array_equal(np.isfinite(values), np.hypot(x, y) < scale)
    outline = np.concatenate(ax.collections[-1].get_segments())
    np.testing.assert_allclose(np.hypot(*outline.T), scale, rtol=1e-10)
    assert (imread(tmp_path / "disk.png")[..., 0] < 0.99).mean() > 0.3


def test_slices_in_3d(cube):
    def exact(*x):
        return 8**0.5 * np.prod([np.sin(np.pi * c) for c in np.broadcast_arrays(*x)], axis=0)

    ax = plot.mode(cube, plane=("y", 0.1)).axes[0]
    x, z, values = pixels(ax.images[0])
    np.testing.assert_allclose(values, exact(x, 0.1, z), atol=0.05)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")


@pytest.mark.parametrize(("level", "area"), [(-1, 4), (-0.5, 4), (0.3, 3), (1, 3)])
def test_a_slice_has_its_own_outline(level, area):
    ax = plot.mesh(shapes.fichera(), plane=("x", level)).axes[0]
    assert 4 * np.isfinite(pixels(ax.images[0])[2]).mean() == pytest.approx(area)
    outline = np.array(ax.collections[-1].get_segments())
    assert np.linalg.norm(outline[:, 0] - outline[:, 1], axis=1).sum() == pytest.approx(8)


def test_arrows_follow_the_flux(square):
    (arrows,) = plot.flux(square).axes[0].findobj(Quiver)
    x, y = np.pi * arrows.X, np.pi * arrows.Y
    gradient = [np.cos(x) * np.sin(y), np.sin(x) * np.cos(y)]
    np.testing.assert_allclose(np.array([arrows.U, arrows.V]) / arrows.U.max(), gradient, atol=0.02)


@pytest.mark.complex_build
def test_complex_modes_and_their_spectrum():
    result = solved(shapes.square(), {"b": ["10 - 20*y", "20*x - 10"]}, count=3, tol=1e-3)
    real, imag, default = (
        pixels(plot.mode(result, 2, part=part).axes[0].images[0])[2]
        for part in ("real", "imag", None)
    )
    assert abs(imag).max() > 0.5
    np.testing.assert_allclose(default, np.hypot(real, imag))
    dots = plot.spectrum(result).axes[0].collections[0].get_offsets()
    np.testing.assert_array_equal(dots[:, 0] + 1j * dots[:, 1], result.eigenvalues)


def test_the_spectrum_has_one_axis_and_names_the_widest_interval():
    result = solved(shapes.square(), count=3, tol=1e-11, bounds=True)
    (ax,) = plot.spectrum(result).axes
    assert f"{result.errors.max():.1e}" in ax.get_legend().get_title().get_text()
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), result.eigenvalues)


@pytest.mark.parametrize(
    ("A", "expected"),
    [
        (1, ["0", "2.46740", "9.86960", "9.86960", "12.33701"]),
        (1e-20, ["0", "2.467401·10⁻²⁰", "9.869604·10⁻²⁰", "9.869604·10⁻²⁰", "1.233701·10⁻¹⁹"]),
    ],
)
def test_titles_write_their_numbers_alike(A, expected):
    result = solved(shapes.rectangle([2, 1]), {"A": A, "boundary": "neumann"}, count=5, tol=1e-9)
    numbers = [ax.get_title().split(" = ")[1] for ax in plot.modes(result).axes]
    assert numbers == expected


@pytest.mark.parametrize("dim", [1, 2])
def test_a_picture_zooms_to_where_the_mode_lives(dim):
    domain, well = (shapes.interval(100), "0") if dim == 1 else (shapes.square(scale=100), "y - 60")
    result = solved(domain, {"c": f"(x - 30)^2 + ({well})^2"}, count=2, tol=1e-3)
    for ax in (plot.mode(result).axes[0], *plot.modes(result).axes, plot.flux(result).axes[0]):
        left, right = ax.get_xlim()
        assert 24 < left < 30 - 2.45 < 30 + 2.45 < right < 36  # e^(−x²/2) is 5% at 2.45
        assert ax.axison
        assert dim == 1 or 54 < ax.get_ylim()[0] < 58
    assert np.ptp(plot.mode(result, zoom=False).axes[0].get_xlim()) > 100


def test_convergence_shows_errors_and_slopes(adaptive):
    lines = curves(plot.convergence(adaptive, L_SHAPE))
    raw = [(step.unknowns, abs(L_SHAPE[:2] - step.raw).max()) for step in adaptive.history]
    np.testing.assert_allclose(lines["error of $λ_h$"], raw)
    assert np.all(lines[r"error of $\hat{λ}_h$"] <= lines["upper − lower"])
    for rate in (2, 3):
        assert np.polyfit(*np.log(lines[f"$N^{{-{rate}}}$"].T), 1)[0] == pytest.approx(-rate)
    assert "$N^{-2/3}$" in curves(plot.convergence(adaptive, slopes=[2 / 3]))


def test_effectivity(adaptive):
    ratios = [step.raw_errors[0] / (L_SHAPE[0] - step.raw[0]) for step in adaptive.history]
    np.testing.assert_allclose(
        curves(plot.effectivity(adaptive, L_SHAPE[0]))["mode 1"][:, 1], ratios
    )


def test_charts_of_one_solve_with_no_error(square, tmp_path):
    converged = plot.convergence(square, square.eigenvalues, path=tmp_path / "a.png")
    assert np.isnan(curves(converged)[r"error of $\hat{λ}_h$"][:, 1]).all()
    effective = plot.effectivity(square, square.history[0].raw, path=tmp_path / "b.png")
    assert np.isnan(curves(effective)["mode 1"][:, 1]).all()


def test_indicators_are_the_results(adaptive):
    x, y, values = pixels(plot.indicators(adaptive).axes[0].images[0])
    expected = rtpost.evaluate(adaptive.indicators, np.stack([x, y], -1))
    assert np.mean((values == expected)[y > 0]) > 0.97  # the rest are on edges


def test_a_large_mesh_shows_sizes_in_place_of_edges():
    ax = plot.mesh(shapes.square(n=120, diagonal="right")).axes[0]
    assert sum(len(lines.get_segments()) for lines in ax.collections) == 4 * 120
    np.testing.assert_allclose(pixels(ax.images[0])[2], 2**0.5 / 120)


def test_region_names_are_shown_as_they_are(tmp_path):
    cavity, names = shapes.read(ROOT / "meshes/cavity.msh"), [r"$\nosuch{$", "_foam é"]
    regions = [replace(r, name=n) for r, n in zip(cavity._layout.regions, names, strict=True)]
    domain = Domain(cavity._base, replace(cavity._layout, regions=tuple(regions)))
    ax = plot.mesh(domain, path=tmp_path / "new" / "mesh.svg").axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names
    x, _, values = pixels(ax.images[0])
    np.testing.assert_array_equal(values, 1 + (x > 0.75))


def test_given_axes_are_used_and_settings_are_left_alone(square):
    before = matplotlib.rcParams.copy()
    figure = Figure()
    axes = figure.subplots(1, 3)
    assert plot.modes(square, [3, 1], ax=axes[:2]) is figure
    assert plot.convergence(square, 2 * PI2, ax=axes[2]) is figure
    assert [ax.get_title()[:9] for ax in axes] == ["λ₃ = 49.3", "λ₁ = 19.7", "Convergen"]
    assert dict.__eq__(matplotlib.rcParams, before)


def test_bad_arguments_are_named(square, cube, tmp_path):
    (tmp_path / "file").touch()
    for message, call in {
        "from 1 to 3": lambda: plot.mode(square, 0),
        "Valid: real, imag, abs": lambda: plot.mode(square, part="phase"),
        "is 2D": lambda: plot.flux(square, plane=("z", 0)),
        "z runs from 0 to 1": lambda: plot.mode(cube, plane=("z", 2)),
        "an axis and a number": lambda: plot.mode(cube, plane="z"),
        "at least one mode": lambda: plot.modes(square, 2),
        "ax must hold 3": lambda: plot.modes(square, ax=Figure().subplots(2)),
        "needs a result": lambda: plot.spectrum(square.domain),
        "a Result or a Domain": lambda: plot.mesh("square"),
        "finite number": lambda: plot.effectivity(square, "pi"),
        "suffix": lambda: plot.spectrum(square, path=tmp_path / "spectrum"),
        "cannot write": lambda: plot.spectrum(square, path=tmp_path / "file" / "a.png"),
    }.items():
        with pytest.raises(rtpost.InputError, match=message):
            call()


@pytest.mark.long
def test_three_ranks_draw_what_one_does(tmp_path):
    """Also, matplotlib loads only on demand, and pyplot never."""
    before, after, drawn = computed(
        f"""
        import sys
        before = "matplotlib" in sys.modules
        problem = rtpost.Problem({str(ROOT / "meshes/cavity.msh")!r}, A={{"air": 1, "foam": 3}})
        once = dict(order=1, adapt=False, bounds=False)
        result = rtpost.solve(problem, refine=1, **once)
        solid = rtpost.solve(rtpost.Problem("cube"), refine=1, **once)
        figures = [
            rtpost.plot.mode(result, path="mode.png"),
            rtpost.plot.flux(result, path="flux.png"),
            rtpost.plot.effectivity(result, 50),
            rtpost.plot.mesh(rtpost.shapes.cube(n=1)),  # two ranks are empty
            rtpost.plot.modes(solid, path="modes.png"),
        ]
        drawn = MPI.COMM_WORLD.gather([figure is not None for figure in figures])
        answer = before, "matplotlib.pyplot" in sys.modules, drawn
        """,
        ranks=3,
        cwd=tmp_path,
    )
    assert (before, after) == (False, False)
    assert drawn == [[True] * 5, [False] * 5, [False] * 5]
    result = solved(
        ROOT / "meshes/cavity.msh", {"A": {"air": 1, "foam": 3}}, order=1, refine=1, adapt=False
    )
    solid = solved("cube", order=1, refine=1, adapt=False)
    for draw, shown in ((plot.mode, result), (plot.flux, result), (plot.modes, solid)):
        draw(shown, path=tmp_path / "serial.png")
        difference = imread(tmp_path / "serial.png") - imread(tmp_path / f"{draw.__name__}.png")
        assert abs(difference).mean() < 1e-4
