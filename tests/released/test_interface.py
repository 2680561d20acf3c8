"""A program written against version 0.1.0 keeps working. Additions are free.

The JSON files beside this one record that version, and are never changed.
"""

import importlib.util
import json
from pathlib import Path

import interface
import pytest
from file_samples import MPS, SDPA, saved

import conewton as cn
from conewton import cli


def released(name):
    return json.loads(Path(__file__).with_name(f"{name}.json").read_text())


def accepts_the_same(old, new):
    """Whether every call that fitted the old parameters means the same to the new ones."""
    in_order = [each for each in old if each[0] not in ":*"]
    # A parameter may gain a default, and one that was keyword-only may take a place too.
    kept = {each.lstrip(":") for each in new} | {each.lstrip(":").split("=")[0] for each in new}
    known = {each.lstrip(":").split("=")[0] for each in old}
    return (
        [each.split("=")[0] for each in new[: len(in_order)]] == [p.split("=")[0] for p in in_order]
        and all(each.lstrip(":") in kept for each in old)
        and all("=" in each or "*" in each or each.lstrip(":") in known for each in new)
    )


@pytest.mark.parametrize(
    "new, is_accepted",
    [
        (["a", "b=1", ":c=2"], True),
        (["a=0", "b=1", "d=3", "c=2", "**rest"], True),
        (["a", "d=3", "b=1", ":c=2"], False),
        (["a", ":b=1", ":c=2"], False),
        (["a", "b=5", ":c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", ":c=2", ":d"], False),
    ],
)
def test_the_comparison_itself(new, is_accepted):
    assert accepts_the_same(["a", "b=1", ":c=2"], new) == is_accepted


def test_names_and_parameters():
    absent = () if importlib.util.find_spec("cvxpy") else ("conewton.cvxpy",)
    current = interface.names([name for name in interface.MODULES if name not in absent])
    broken = {
        name: (old, current.get(name, "missing"))
        for name, old in released("python").items()
        if not name.startswith(absent)
        and (name not in current or not accepts_the_same(old or [], current[name] or []) and old)
    }
    assert broken == {}


def test_statuses_keep_their_words():
    members = [name for name in released("python") if name.startswith("conewton.Status.")]
    for name in (member.rpartition(".")[2] for member in members):
        assert cn.Status[name] == name.lower()
    assert len(members) == 11


def test_flags():
    old, current = released("command"), interface.flags(cli._parser())
    for flag, (values, is_required, choices) in old.items():
        assert current[flag][:2] == [values, is_required], flag
        assert set(choices) <= set(current[flag][2]), flag
    commands = {flag.rpartition(" ")[0] for flag in old}
    added = (flag for flag in current.keys() - old.keys() if flag.rpartition(" ")[0] in commands)
    assert [flag for flag in added if current[flag][1]] == []


@pytest.mark.parametrize(
    "status, code",
    {
        **{"optimal": 0, "infeasible": 3, "unbounded": 4, "inaccurate": 5, "stopped": 130},
        **dict.fromkeys(["iteration_limit", "time_limit"], 6),
        **dict.fromkeys(["locally_infeasible", "diverging", "stationary", "stalled"], 7),
    }.items(),
)
def test_the_exit_code_of_each_status(status, code, tmp_path, monkeypatch):
    path = saved(tmp_path, "dat-s", SDPA)
    result = cn.read(path).solve()
    result.status = cn.Status(status)
    monkeypatch.setattr(cn.Problem, "solve", lambda *_, **__: result)
    assert cli.main(["solve", str(path), "-q"]) == code


def test_the_exit_codes_of_errors(tmp_path):
    assert cli.main(["solve", str(tmp_path / "absent.mps")]) == 1
    with pytest.raises(SystemExit, match="2"):
        cli.main(["solve"])


def test_a_stored_solution_means_what_a_new_one_does(tmp_path, capsys):
    stored, path = released("solution"), saved(tmp_path, "mps", MPS)
    cli.main(["solve", str(path), "--json"])
    fresh = json.loads(capsys.readouterr().out)
    assert {name: type(fresh[name]) for name in stored} == {k: type(v) for k, v in stored.items()}
    for name in ("format_version", "status", "sense", "names", "certificate"):
        assert fresh[name] == stored[name]
    for name in ("objective", "x"):
        assert fresh[name] == pytest.approx(stored[name], abs=1e-6)
    for name in ("multipliers", "bound_multipliers"):
        assert fresh[name] == [pytest.approx(part, abs=1e-6) for part in stored[name]]
    # The solver takes the stored point and multipliers back, and finds nothing left to do.
    problem = cn.read(path)
    start = problem.solve(max_iter=0)
    start.x, start.multipliers = stored["x"], stored["multipliers"]
    start.bound_multipliers = stored["bound_multipliers"]
    result = problem.solve(warm_start=start)
    assert (result.status, result.nit) == ("optimal", 0)
