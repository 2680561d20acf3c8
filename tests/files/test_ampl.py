"""AMPL's solver protocol, word by word. tests/bridges/test_pyomo.py uses it through Pyomo."""

import numpy as np
import pytest
from file_samples import saved
from nl_files import MULTIPLIERS, NL, X

import conewton as cn
from conewton.cli import main


@pytest.fixture
def ampl(tmp_path, capsys, monkeypatch):
    def run(*words, variable="", text=NL):
        monkeypatch.chdir(saved(tmp_path, "nl", text).parent)
        monkeypatch.setenv("conewton_options", variable)
        code, path = main(words), tmp_path / "problem.sol"
        return code, *capsys.readouterr(), path.read_text() if path.exists() else None

    return run


def test_version_and_options(ampl):
    assert ampl("-v") == (0, f"conewton {cn.__version__}\n", "", None)
    code, out, *_ = ampl("-=")
    names = {line.split()[0] for line in out.splitlines()}
    assert code == 0 and names >= {"tol", "max_iter", "max_cpu_time", "print_level"}


@pytest.mark.parametrize("stub", ["problem", "problem.nl"])
def test_the_sol_file(stub, ampl):
    code, out, err, sol = ampl(stub, "-AMPL", "print_level=0")
    assert (code, out, err) == (0, "", "")
    message, *lines = sol.splitlines()
    assert message.startswith(f"conewton {cn.__version__}: optimal")
    assert lines[:10] == ["", "Options", *"31103333"]
    # The problem maximizes, so AMPL's signs are the opposite of ours.
    expected = [*np.negative(MULTIPLIERS), *X]
    np.testing.assert_allclose(list(map(float, lines[10:16])), expected, atol=1e-6)
    assert lines[16:19] == ["objno 0 0", "suffix 4 1 13 0 0", "ipopt_zL_out"]
    assert list(map(float, lines[19].split())) == pytest.approx([1, -3])


def test_the_tolerance_of_the_header_is_repeated(ampl):
    sol = ampl("problem", "-AMPL", text=NL.replace("g3 1 1 0", "g3 1 3 0 0.25"))[3]
    assert sol.splitlines()[3:12] == [*"51303333", "0.25"] and "objno 0 0" in sol


@pytest.mark.parametrize(
    "words, variable, code",
    [
        (["max_iter=1"], "", 400),
        (["max_iter", "1.0"], "", 400),
        ([], "tol = 1e-6  max_iter 1", 400),
        ([], "note='a max_cpu_time=0' flag MAX_ITER=\"1\"", 400),
        (["max_iter=1e3"], "max_iter=1", 0),
        (["note=a max_iter 1"], "", 0),
        (["max_cpu_time=0"], "", 401),
        (["note=", "max_iter=1"], "", 400),
        ([], "note= max_iter=1 sb=", 400),
    ],
)
def test_options(words, variable, code, ampl):
    found = ampl("problem", "-AMPL", *words, variable=variable)
    assert found[0] == 0 and f"objno 0 {code}\n" in found[3]


def test_unknown_options_give_one_warning(ampl):
    _, _, err, sol = ampl("problem", "-AMPL", "mu_init=1", "a=b=c", variable="mu_init=1 sb yes")
    note = "these options are unknown and were ignored: mu_init, sb, a\n"
    assert err == f"conewton: warning: {note}" and note in sol and "objno 0 0" in sol


@pytest.mark.parametrize(
    "words, cause",
    [
        (["problem", "-AMPL", "tol=tight"], "option tol must be a positive number, got 'tight'"),
        (["problem", "-AMPL", "max_iter"], "option max_iter must be"),
        (["absent", "-AMPL"], "absent.nl: No such file"),
        (["-AMPL"], "name of an .nl file is missing"),
    ],
)
def test_errors(words, cause, ampl):
    code, _, err, sol = ampl(*words)
    assert (code, sol) == (1, None) and cause in err


def test_without_the_flag_nothing_is_written(ampl):
    _, out, _, sol = ampl("problem.nl", "print_level=1")
    assert out.endswith("objective 3\n") and out.count("\n") == 1 and sol is None
    assert ampl("-s", "problem")[3] is not None
