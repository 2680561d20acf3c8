"""`conewton experiment`, at small sizes."""

import csv
import sys
import tracemalloc

import numpy as np
import pytest

import conewton as cn
from conewton.cli import main
from conewton.experiments import _circular, _landscape, _lowrank, _lowrank_starts, _smoothing


@pytest.fixture
def experiment(tmp_path, monkeypatch, capsys):
    """Runs one in an empty folder, and returns what it printed and the rows of its CSV file."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        assert main(["experiment", *command.split(), "--csv", "rows.csv"]) == 0
        with open("rows.csv", newline="") as file:
            return capsys.readouterr().out, list(csv.DictReader(file))

    return run


def where(rows, **wanted):
    found = [row for row in rows if wanted.items() <= row.items()]
    assert found
    return found


def test_circular_from_every_start(experiment, tmp_path):
    text, rows = experiment("circular --size 100 --full --instances 2 --costs dual --plot c.svg")
    assert len(rows) == 2 * 5 * 4 * 3
    for row in where(rows, method="auto"):
        assert row["status"] == "optimal" and float(row["residual"]) < 1e-9
    # As in the paper, Algorithm 1 can fail at the widest angle.
    newton = [row for row in where(rows, method="newton", start="SP0") if row["angle"] != "5pi/12"]
    for row in where(rows, method="smoothing") + newton:
        assert float(row["residual"]) < 1e-8 and int(row["steps"]) <= 12
    assert len(where(rows, method="newton", start="SP1", status="stationary")) > 5
    assert "reconstruction" in text and "reconstruction" in (tmp_path / "c.svg").read_text()


def test_costs_from_a_wide_cone_are_unbounded(experiment):
    text, rows = experiment("circular --size 100 --costs cone --angles pi/6 5pi/12 --each")
    assert {row["status"] for row in where(rows, angle="pi/6")} == {"optimal"}
    assert {row["status"] for row in where(rows, angle="5pi/12", method="auto")} == {"unbounded"}
    assert "optimal" not in {row["status"] for row in where(rows, angle="5pi/12")}
    assert "3 unbounded" in text and "residual of auto | newton | smoothing" in text


def test_the_seed_fixes_the_instances(experiment):
    first, again, other = (
        [
            (row["status"], row["residual"])
            for row in experiment(f"circular --size 20 --seed {seed}")[1]
        ]
        for seed in (1, 1, 2)
    )
    assert first == again != other and "optimal" in dict(first)


def test_circular_never_holds_two_matrices(experiment):
    experiment("circular --size 10")  # so that imports are not counted
    tracemalloc.start()
    try:
        rows = experiment("circular --size 1000 --instances 2 --angles pi/6")[1]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.9 * (8 * 1000 * 500) and {row["status"] for row in rows} == {"optimal"}


def test_the_smoothing_direction_is_newtons():
    rng, angle, mu = np.random.default_rng(0), 0.4, 0.3
    A, gap, (x, s, rhs) = rng.standard_normal((3, 7)), rng.random(3), rng.standard_normal((3, 7))
    rows, root = _smoothing._Rows(A, 1 / np.tan(angle)), _smoothing._Root(x - s, mu)
    dx, dy, ds = _smoothing._direction(rows, root, gap, rhs + 0.2 * root.by_mu)

    def equation(t):
        w = x - s + t * (dx - ds)
        return x + s + t * (dx + ds) - _smoothing._Root(w, mu + 0.2 * t).value

    np.testing.assert_allclose(A * rows.scale @ dx, gap)
    np.testing.assert_allclose(-dy @ A * rows.scale, ds)
    np.testing.assert_allclose((equation(1e-6) - equation(-1e-6)) / 2e-6, rhs, atol=1e-6)


def test_landscape(experiment, tmp_path):
    _, rows = experiment("landscape")
    assert (tmp_path / "landscape.png").read_bytes().startswith(b"\x89PNG")
    ends = {row["way"]: row for row in rows}.values()
    assert [row["status"] for row in ends] == ["stationary"] * 2 + ["optimal"] * 3
    for row in ends:
        u, multiplier = np.array([row["u1"], row["u2"]], float), float(row["multiplier"])
        if row["status"] == "optimal":
            np.testing.assert_allclose([*u, multiplier], np.array([1, 19, 5]) / 14, atol=1e-7)
        else:
            # Feasible, with the least-squares multiplier: neither part of the merit has a slope.
            assert _landscape.A @ u == pytest.approx(1, abs=1e-6)
            assert multiplier == pytest.approx(0.8 / 1.16, abs=1e-6)


def test_without_matplotlib(experiment, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "stationary" in experiment("landscape")[0]
    assert main(["experiment", "circular", "--plot", "c.png"]) == 1
    assert 'pip install ".[plot]"' in capsys.readouterr().err


def test_lowrank(experiment, tmp_path):
    text, rows = experiment("lowrank --size 5 --max-iter 40 --plot low.png")
    assert len(rows) == 3 * 5 and (tmp_path / "low.png").exists() and "zero misfit" in text
    for row in where(rows, method="complete"):
        assert row["status"] == "optimal" and float(row["misfit"]) < 1e-10
    assert where(rows, method="auto", status="optimal")


def test_the_zero_matrix_is_not_counted(monkeypatch):
    monkeypatch.setattr(_lowrank.Projector, "start", lambda self, X, rank: np.zeros(self.size))
    run = _lowrank.solve(4, 1, 0.3, 0, "newton", _lowrank.Limits(50), seed=0)
    assert run.status == "trivial" and not run.is_solved


@pytest.mark.parametrize("case", [(1, 0.1, 15), (2, 0.2, 7), (3, 0.3, 7)])
def test_nearly_dependent_equalities_do_not_make_auto_crawl(case):
    assert _lowrank.solve(10, *case, "auto", _lowrank.Limits(100), seed=0).is_exact


def test_a_budget_of_seconds_ends_at_the_first_kkt_point():
    both, first = (
        _lowrank.solve(10, 1, 0.1, 0, "newton", _lowrank.Limits(100, seconds), seed=0)
        for seconds in (np.inf, 600)
    )
    assert first.is_solved and not first.is_exact and first.steps < both.steps
    assert (
        _lowrank.solve(10, 1, 0.1, 0, "newton", _lowrank.Limits(100, 0), 0).status == "time_limit"
    )


def test_lowrank_instances():
    observed = _lowrank.draw(10, 2, 0.3, np.random.default_rng(0))
    assert np.isfinite(observed).sum() == 30
    assert np.linalg.matrix_rank(_lowrank_starts.largest_row(observed)) == 1


def test_the_relaxation_has_its_closed_form():
    """With all of G = 3 u v' observed, Y = u u' and X = G / (1 + 1 / gamma)."""
    G = 3 * np.outer([0.6, 0, 0.8], [0.5, 0.5, -0.5, 0.5])
    X, result = _lowrank_starts.relaxed(G, 1, gamma=4.0)
    assert result.success and result.fun == pytest.approx(9 / 2 / (1 + 4))
    np.testing.assert_allclose(X, G / 1.25, atol=1e-4)


def test_circular_instances_are_strictly_feasible():
    instance = _circular.draw_instance(_circular.draw_matrix(30, [0]), 1.3, [0])
    x, cone = instance.starts["SP1"][0], cn.Circular(30, 1.3)
    np.testing.assert_array_equal(cone.project(x), x)
    np.testing.assert_array_equal(cone.project_dual(instance.c), instance.c)


@pytest.mark.parametrize(
    "command, words",
    [
        ("circular --plot picture.txt", "--plot must end"),
        ("circular --csv nowhere/rows.csv", "nowhere"),
        ("lowrank --plot nowhere/low.png", "nowhere"),
    ],
)
def test_a_bad_output_is_refused_before_the_run(command, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["experiment", *command.split()]) == 1
    printed = capsys.readouterr()
    assert words in printed.err and not printed.out


@pytest.mark.parametrize("command", ["circular --size 2", "lowrank --ranks 0", "circular --seed x"])
def test_a_bad_option_is_named(command, capsys):
    with pytest.raises(SystemExit):
        main(["experiment", *command.split()])
    assert f"{command.split()[1]}: must be a whole number" in capsys.readouterr().err


def test_only_complete_takes_a_large_matrix(experiment, capsys):
    _, rows = experiment("lowrank --size 90 --ranks 2 --methods complete")
    assert [(row["status"], float(row["misfit"]) < 1e-10) for row in rows] == [("optimal", True)]
    assert main(["experiment", "lowrank", "--size", "90"]) == 1
    assert "--methods complete" in capsys.readouterr().err
