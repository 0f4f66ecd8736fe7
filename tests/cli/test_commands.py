"""The command line: its flags, its two streams and its exit statuses."""

import json
import os
import subprocess

import pytest
from builds import COMPLEX_BUILD
from launch import ROOT, python_command, rtpost_command, run
from patching import substituted
from references import L_SHAPE, PI2, box

import rtpost
from rtpost._cli import main
from rtpost._io.problem_file import SOLVE_DEFAULTS
from rtpost._io.storage import save_data

QUICK = ["--tol", "1e-4"]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch, no_report):
    """Runs the program in this process and an empty folder, without the slow report."""
    monkeypatch.chdir(tmp_path)

    def command(*words):
        status = main(list(map(str, words)))
        return subprocess.CompletedProcess(words, status, *capsys.readouterr())

    return command


def record(finished, status=0):
    assert finished.returncode == status, finished.stderr
    return json.loads(finished.stdout, parse_constant=pytest.fail)


def assert_refused(finished, *phrases):
    assert (finished.returncode, finished.stdout) == (2, "")
    (line,) = finished.stderr.splitlines()
    assert line.startswith("rtpost: error: ")
    for phrase in phrases:
        assert phrase in line


def test_the_table_and_the_progress_go_to_their_own_streams(command):
    finished = command("solve", "l-shape", "--tol", "1e-6")
    assert finished.returncode == 0
    assert finished.stdout.split()[:5] == ["mode", "eigenvalue", "lower", "upper", "error"]
    assert "9.63972" in finished.stdout
    assert finished.stderr.startswith("solve  1:")
    assert command("solve", "l-shape", *QUICK, "--quiet").stderr == ""


@pytest.mark.complex_build
def test_json_has_the_promised_fields(command):
    answer = record(command("solve", "L-Shape", "--count", 2, *QUICK, "--json"))
    assert (answer["format"], answer["converged"], answer["bounds"]) == (1, True, "guaranteed")
    assert {"cells", "unknowns", "history", "seconds", "notes"} <= answer.keys()
    for mode, exact in zip(answer["modes"], L_SHAPE[:2], strict=True):
        assert mode["lower"] <= exact <= mode["upper"]
        assert {"index", "imag", "raw", "raw_imag", "error", "eta_u", "eta_p"} <= mode.keys()


def test_every_key_has_a_flag_that_overrides_the_file(command, tmp_path):
    (tmp_path / "a.toml").write_text(
        '[domain]\nshape = "square"\nn = 9\n[boundary]\ntop = "dirichlet"\n'
        "[solve]\ncount = 5\nadapt = false\nbounds = false\n"
    )
    settings = {"count": 2, "tol": 0.01, "element": "bdm", "order": 3, "refine": 1}
    settings |= {"estimator": "postprocess", "marking": "maximum", "theta": 0.25}
    settings |= {"max_unknowns": 9000, "solver": "saddle"}
    settings |= {"first": 2, "quantity": "effective-index", "wavelength": 0.5}
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
    flags += ["--adapt", "--bounds", "--certify", "--n", 2, "--diagonal", "left", "--scale", 2]
    answer = record(command("solve", "a.toml", *flags, "--boundary", "neumann", "--json"))
    expected = settings | {"adapt": True, "bounds": True, "certify": True}
    # These two exclude `first`, and have their own tests.
    expected |= {"near": None, "between": None}
    assert {key: answer["settings"].get(key) for key in SOLVE_DEFAULTS} == expected
    assert answer["history"][0]["cells"] == 8 * 4
    assert answer["modes"][0]["eigenvalue"] == pytest.approx(5 * PI2 / 16, rel=1e-4)


def test_a_mesh_file_with_a_robin_boundary(command):
    words = ["solve", ROOT / "meshes/cavity.msh", "--boundary", "robin=2", *QUICK, "--json"]
    (mode,) = record(command(*words))["modes"]
    assert mode["lower"] <= box(1, 1, 0.6, alpha=2)[0] <= mode["upper"]


def test_an_unmet_tolerance_is_status_3_only_when_adapting(command):
    words = ["solve", "l-shape", "--order", 1, "--json"]
    assert not record(command(*words, "--max-unknowns", 2000, "--out", "a"), status=3)["converged"]
    assert not rtpost.load("a").converged
    assert not record(command(*words, "--no-adapt", "--no-bounds"))["converged"]


def test_a_solver_failure_is_status_1(command):
    options = ["-rtpost_mixed_ksp_type", "richardson", "-rtpost_mixed_pc_type", "none"]
    finished = command("solve", "square", *options, "-rtpost_mixed_ksp_max_it", 1, "--quiet")
    assert (finished.returncode, finished.stdout) == (1, "")
    (line,) = finished.stderr.splitlines()
    assert "rtpost_mixed_" in line
    assert command("solve", "square", *QUICK).returncode == 0  # no option is left behind


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("", "required: COMMAND"),
        ("slove square", "invalid choice"),
        ("solve", "required: PROBLEM"),
        ("solve lshape", "Did you mean 'l-shape'"),
        ("solve absent.toml", "absent.toml: there is no such file"),
        ("solve absent.msh", "absent.msh: there is no such file"),
        ("solve problem.yaml", "use one of .toml, .msh"),
        ("solve square --cuont 2", "Did you mean '--count'"),
        ("solve square -tol 1e-3", "Did you mean '--tol'"),
        ("solve square -malloc_debug", "PETSC_OPTIONS"),
        ("solve square --tol 0,001", "with a point, not a comma"),
        ("solve square --count 0", "count must be a whole number"),
        ("solve square --boundary nuemann", "Did you mean 'neumann'"),
        ("solve cube --diagonal left", "does not apply"),
        ("solve square --resume", "--resume needs --out"),
        ("solve square --out a --resume --overwrite", "not allowed with"),
        ("solve square --out=", "name is empty"),
        ("solve square --out a --order 99", "order"),
        ("info absent.msh", "no such file"),
    ],
)
def test_bad_input_gets_one_line(command, tmp_path, words, phrase):
    assert_refused(command(*words.split()), phrase)
    assert not any(tmp_path.iterdir())


def test_a_message_says_whether_flags_had_a_part(command, tmp_path):
    (tmp_path / "a.toml").write_text('[domain]\nshape = "square"\n[solve]\ntol = 2')
    assert_refused(command("solve", "a.toml"), "a.toml: tol must")
    assert_refused(command("solve", "a.toml", "--tol", 3), "a.toml with --tol 3: tol must")


@pytest.mark.complex_build
def test_info(command):
    plain = record(command("info", "--json"))
    assert plain["versions"]["rtpost"] == rtpost.__version__
    assert plain["scalar"] == ("complex128" if COMPLEX_BUILD else "float64")
    assert plain["mesh"] is None
    mesh = record(command("info", "cube", "--json"))["mesh"]
    assert (mesh["dimension"], mesh["cells"], mesh["vertices"]) == (3, 48, 27)
    text = command("info", ROOT / "meshes/cavity.msh").stdout
    for phrase in (
        "DOLFINx",
        "SuperLU_DIST",
        "48 triangles",
        "[0, 1] x [0, 0.6]",
        "air (1), foam (2)",
        "floor",
    ):
        assert phrase in text
    assert command("--version").stdout == f"rtpost {rtpost.__version__}\n"


def test_the_folder_is_checked_before_the_solve(command, tmp_path):
    (tmp_path / "file").touch()
    assert_refused(command("solve", "square", "--out", "file"), "file (it is not a folder)")
    assert_refused(command("solve", "square", "--out", "file/a"), "cannot write to file/a")
    first = record(command("solve", "square", *QUICK, "--out", "a/b", "--json"))
    assert_refused(command("solve", "slit", "--out", "a/b"), "--overwrite", "--resume")
    assert json.loads((tmp_path / "a/b/result.json").read_text()) == first
    assert command("solve", "slit", *QUICK, "--out", "a/b", "--overwrite").returncode == 0
    assert rtpost.load("a/b").domain.boundaries == ("outer", "slit")


def test_a_full_disk_does_not_lose_the_printed_result(command, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    # The classical loop takes several steps.
    finished = command("solve", "l-shape", *QUICK, "--theta", "0.9", "--out", "a", "--json")
    assert record(finished, status=2)["converged"]
    assert "this step is not saved" in finished.stderr
    assert "No space left" in finished.stderr.splitlines()[-1]


def test_each_step_is_saved(command, patch):
    steps = []

    def save_and_look(result, folder):
        save_data(result, folder)
        steps.append(len(rtpost.load(folder).history))

    patch(save_data, save_and_look)
    words = ["--order", 1, "--marking", "dorfler", "--tol", "1e-3", "--out", "a", "--json"]
    history = record(command("solve", "l-shape", *words))["history"]
    assert len(history) > 2
    assert steps == list(range(1, len(history) + 1))


@pytest.mark.complex_build
def test_resuming_keeps_the_history_and_does_not_refine_again(command):
    words = ["solve", "l-shape", "--refine", 1, "--out", "a", "--resume", "--json"]
    finished = command(*words, *QUICK)
    assert "starts afresh" in finished.stderr
    first, second = record(finished), record(command(*words, "--tol", "1e-7"))
    steps = len(first["history"])
    assert second["history"][:steps] == first["history"]
    assert second["history"][steps]["cells"] == first["cells"]
    assert second["modes"][0]["eigenvalue"] == pytest.approx(L_SHAPE[0], rel=1e-7)
    third = record(command(*words, "--tol", "1e-7", "--max-unknowns", second["unknowns"]))
    assert third["settings"]["order"] == second["settings"]["order"]


def test_resuming_refuses_another_problem(command):
    words = ["--no-adapt", "--order", 1, "--out", "a", "--resume"]
    first = record(command("solve", "drum-1", *words, "--json"))
    assert_refused(command("solve", "drum-2", *words), "belongs to another domain")
    assert_refused(command("solve", "drum-1", "--scale", 2, *words), "belongs to another domain")
    assert_refused(command("solve", "drum-1", "--boundary", "neumann", *words), "boundary = ")
    assert rtpost.load("a").as_dict() == first


def test_resuming_notices_that_a_curved_interface_has_moved(command, tmp_path):
    def two_triangles(bulge):
        places = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (1, 0.5), (0.5 + bulge, 0.5)]
        nodes = "".join(f"{n}, {x}, {y}\n" for n, (x, y) in enumerate(places, 1))
        (tmp_path / "pair.inp").write_text(
            f"*NODE\n{nodes}8, 0.5, 1\n9, 0, 0.5\n"
            "*ELEMENT, TYPE=CPS6, ELSET=low\n1, 1, 2, 3, 5, 6, 7\n"
            "*ELEMENT, TYPE=CPS6, ELSET=high\n2, 1, 3, 4, 7, 8, 9\n"
        )
        return command("solve", "pair.inp", "--tol", "1e-3", "--out", "a", "--resume")

    assert two_triangles(0.05).returncode == two_triangles(0.05).returncode == 0
    assert_refused(two_triangles(0.0501), "belongs to another domain")


def test_ranks_print_once_and_petsc_prints_elsewhere(command, tmp_path):
    assert command("solve", "l-shape", *QUICK, "--out", "a").returncode == 0
    words = ["solve", "l-shape", "--count", 2, "--tol", "1e-5", "--json", "--out", "a", "--resume"]
    petsc = ["-rtpost_eps_monitor", "-rtpost_typo", -1, "-log_view"]
    environment = {"PETSC_OPTIONS": "-rtpost_eps_converged_reason"}
    finished = rtpost_command(*words, *petsc, ranks=2, seconds=120, cwd=tmp_path, env=environment)
    assert record(finished) == rtpost.load("a").as_dict()
    for phrase in ("EPS nconv", "eigensolve converged", "Performance Summary"):
        assert phrase in finished.stderr
    warnings = [line for line in finished.stderr.splitlines() if line.startswith("rtpost:")]
    assert warnings == ["rtpost: warning: no solver used the PETSc option -rtpost_typo"]
    assert (tmp_path / "a/report.html").exists()
    assert (tmp_path / "a/fields.pvtu").exists()


def test_ranks_print_help_and_errors_once():
    source = (
        "from rtpost._cli import main\n"
        "for words in (['--help'], ['solve'], ['solve', 'absent.toml']): status = main(words)\n"
        "raise SystemExit(status)"
    )
    finished = run("-c", source, ranks=3, seconds=60)
    assert finished.returncode == 2
    assert finished.stdout.count("usage:") == 1
    assert [line[:14] for line in finished.stderr.splitlines()] == ["rtpost: error:"] * 2


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    words = [*python_command(), "-m", "rtpost", "solve", "square", *QUICK, "--quiet"]
    with os.fdopen(writer) as pipe:
        finished = subprocess.run(words, stdout=pipe, stderr=subprocess.PIPE, timeout=60)
    assert (finished.returncode, finished.stderr) == (0, b"")


def test_an_ascii_locale_escapes_accents(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(
        '[domain]\npolygon = [[0, 0], [1, 0], [0, 1]]\nsides = ["é", "b", "c"]', "utf-8"
    )
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    finished = rtpost_command("info", path, env=ascii_only | {"PYTHONIOENCODING": ""}, seconds=60)
    assert finished.returncode == 0, finished.stderr
    assert r"\xe9 (1)" in finished.stdout


@pytest.mark.parametrize(
    ("option", "value"), [("-rtpost_eps_type", "absent"), ("-rtpost_eps_tol", "tight")]
)
def test_an_option_that_slepc_refuses_gets_one_line(command, option, value):
    finished = command("solve", "l-shape", option, value)
    (line,) = finished.stderr.splitlines()
    assert (finished.returncode, value in line) == (1, True)


def test_two_runs_cannot_write_one_folder(command, tmp_path):
    solve = rtpost.solve

    def solve_beside_another(problem, **options):
        for flags in ([], ["--overwrite"], ["--resume"]):
            assert_refused(command("solve", "disk", "--out", "out", *flags), "another run")
        result = solve(problem, **options)
        with pytest.raises(rtpost.InputError, match="another run"):
            rtpost.save(result, "out", overwrite=True)
        return result

    with substituted(solve, solve_beside_another):
        assert command("solve", "square", *QUICK, "--out", "out").returncode == 0
    assert rtpost.load("out").eigenvalues == pytest.approx([2 * PI2], rel=1e-4)
    assert not list(tmp_path.glob("out/.*"))
    assert command("solve", "square", *QUICK, "--out", "out", "--resume").returncode == 0
