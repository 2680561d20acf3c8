"""The `conewton solve` command, as a script sees it."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from file_samples import LP, MPS, OPTIMA, SAMPLES, SDPA, saved

import conewton as cn
from conewton._files import read_model, solution
from conewton._solving import log as _log
from conewton.cli import main

INFEASIBLE = SDPA.replace("-1.0e+01", "1.0")
UNBOUNDED = SDPA.replace("5.0e-01", "-0.5")


@pytest.fixture
def solve(capsys):
    def run(*arguments):
        return main(["solve", *map(str, arguments)]), *capsys.readouterr()

    return run


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def command(*arguments, **options):
    line = [sys.executable, "-m", "conewton", *map(str, arguments)]
    return subprocess.run(line, stderr=subprocess.PIPE, text=True, timeout=60, **options)


def test_version():
    done = command("--version", stdout=subprocess.PIPE)
    assert (done.returncode, done.stdout) == (0, f"conewton {cn.__version__}\n")


@pytest.mark.parametrize("extension", SAMPLES)
def test_log_summary_and_file(extension, solve, tmp_path):
    code, out, err = solve(saved(tmp_path, extension), "--json", tmp_path / "out.json")
    stored = strict_json((tmp_path / "out.json").read_text())
    objective, x = OPTIMA[extension]
    assert (code, err, stored["status"]) == (0, "", "optimal")
    assert stored["objective"] == pytest.approx(objective, abs=1e-6)
    np.testing.assert_allclose(stored["x"], x, atol=1e-3)
    *_, last, status, summary = out.splitlines()
    assert int(last.split()[0]) == stored["iterations"]
    assert status.startswith("optimal")
    assert float(summary.split()[1].rstrip(",")) == pytest.approx(objective, abs=1e-6)
    assert len(list(tmp_path.iterdir())) == 2


def test_the_fields_of_version_1(solve, tmp_path):
    stored = strict_json(solve(saved(tmp_path, "mps"), "--json")[1])
    assert stored.pop("error") <= 1e-8
    assert stored.pop("iterations") > 0 and stored.pop("seconds") > 0 and stored.pop("message")

    def near(*lists):
        return [pytest.approx(values, abs=1e-6) for values in lists]

    assert stored == {
        "format_version": 1,
        "solver_version": cn.__version__,
        "status": "optimal",
        "sense": "maximize",
        "objective": pytest.approx(21),
        "x": pytest.approx([3, 1, 2], abs=1e-6),
        "names": ["X", "Y", "Z"],
        "multipliers": near([-0.5], [0, 0], [2]),
        "bound_multipliers": near([0, 0, 0], [0.5, 0, 0]),
        "certificate": None,
        "bound_certificate": None,
        "row_names": None,
    }


def test_numbers_that_json_lacks_become_null(tmp_path):
    model = read_model(saved(tmp_path, "dat-s"))
    result = model.problem().solve()
    assert result.success
    result.fun, result.multipliers[0] = np.inf, np.array([[np.nan, 1], [1, -np.inf]])
    stored = strict_json(solution.as_json(model, result, 0.0))
    assert stored["objective"] is None and stored["multipliers"][0] == [[None, 1], [1, None]]


@pytest.mark.parametrize(
    "content, options, status, code",
    [
        (SDPA, ["--tol", "1e-5", "--threads", "1"], "optimal", 0),
        (INFEASIBLE, [], "infeasible", 3),
        (UNBOUNDED, [], "unbounded", 4),
        (SDPA, ["--max-iter", "1"], "iteration_limit", 6),
        (SDPA, ["--time-limit", "0"], "time_limit", 6),
    ],
    ids=range(5),
)
def test_exit_codes(content, options, status, code, solve, tmp_path):
    path = saved(tmp_path, "dat-s", content)
    found, out, _ = solve(path, "--quiet", *options)
    assert found == code
    assert out.startswith(f"{status}: ") and out.count("\n") == 1
    stored = strict_json(solve(path, "--json", "-", *options)[1])
    assert (stored["certificate"] is not None) == (code in (3, 4))


def test_options_reach_the_solver(solve, tmp_path):
    out = solve(saved(tmp_path, "qps"), "--method", "newton", "--tol", "1e-3")[1]
    assert "method newton, tol 0.001" in out and "optimal" in out


@pytest.mark.parametrize(
    "option, value",
    [("--tol", "nan"), ("--max-iter", "1.5"), ("--threads", "0"), ("--method", "x")],
)
def test_wrong_usage(option, value, solve, capsys):
    with pytest.raises(SystemExit) as caught:
        solve("absent.cbf", option, value)
    assert caught.value.code == 2
    assert f"argument {option}" in capsys.readouterr().err


def test_errors_take_one_line(solve, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    good = saved(tmp_path, "cbf")
    for arguments, cause in [
        ([tmp_path / "absent.cbf"], "absent.cbf: No such file"),
        ([saved(tmp_path, "dat-s", SDPA[:-6])], "problem.dat-s, line 13: "),
        ([saved(tmp_path, "lp", LP)], 'pip install ".[mps]"'),
        ([good, "--json", tmp_path / "absent" / "out.json"], "out.json: No such file"),
        ([good, "--json", good], "names a problem file"),
    ]:
        code, out, err = solve(*arguments)
        assert (code, out, err.count("\n")) == (1, "", 1)
        assert err.startswith("conewton: error: ") and cause in err
    assert good.read_text() == SAMPLES["cbf"]


def test_an_error_leaves_the_output_as_it_was(solve, tmp_path):
    bad, old, new = saved(tmp_path, "mps", MPS[:-8]), tmp_path / "old.json", tmp_path / "new.json"
    old.write_text("{}")
    assert solve(bad, "--json", old)[0] == solve(bad, "--json", new)[0] == 1
    assert old.read_text() == "{}" and not new.exists()


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c(presses, solve, tmp_path, monkeypatch):
    def line(self, record):
        for _ in range(presses if record.iteration == 1 else 0):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(_log.Log, "line", line)
    output = tmp_path / "out.json"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    code = solve(saved(tmp_path, "dat-s"), "--json", output)[0]
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert code == 130
    if presses == 1:
        assert strict_json(output.read_text())["status"] == "stopped"
    else:
        assert not output.exists()


@pytest.mark.skipif(os.name != "posix", reason="Windows reports a closed pipe otherwise")
def test_a_closed_pipe_is_no_error_message(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = command("solve", saved(tmp_path, "dat-s"), stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


def test_format_for_a_name_that_does_not_tell(solve, tmp_path):
    path = saved(tmp_path, "model", MPS)
    assert "--format" in solve(path)[2]
    assert solve(path, "--format", "MPS", "-q")[1].startswith("optimal: objective 21")


# Stands in for a long factorization: compiled code that releases the GIL and ignores signals.
DEAF = """
import hashlib, signal, sys
from conewton import Problem, cli
def solve(*_, **__):
    print(flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
Problem.solve = solve
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(cli.main())
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_a_second_ctrl_c_quits_even_inside_compiled_code(tmp_path):
    line = [sys.executable, "-c", DEAF, "solve", saved(tmp_path, "dat-s")]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            for _ in range(2):
                time.sleep(0.3)
                assert process.poll() is None
                process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
            assert process.stderr.read().endswith(b"conewton: interrupted\n")
        finally:
            process.kill()


@pytest.mark.parametrize(
    "extension, content, names",
    [
        ("mps", MPS.replace("5.0e-01", "5.0e+00"), ("FLOOR", "SUM", "X")),
        ("lp", LP.replace(">= 0.5", ">= 5"), ("floor", "sum", "x")),
    ],
)
def test_a_conflict_is_printed_with_the_files_names(extension, content, names, solve, tmp_path):
    code, out, _ = solve(saved(tmp_path, extension, content))
    lines = "row '{}'\n  row '{}'\n  the lower bound of x['{}']\n".format(*names)
    assert code == 3 and out.endswith("these cannot hold together:\n  " + lines)


def test_a_name_that_the_outputs_encoding_lacks_is_escaped(tmp_path):
    path = tmp_path / "greek.lp"
    path.write_text(LP.replace(">= 0.5", ">= 5").replace("floor", "\u03b1"), encoding="utf-8")
    narrow = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    done = command("solve", path, stdout=subprocess.PIPE, env=narrow)
    assert done.returncode == 3 and "row '\\u03b1'" in done.stdout
