"""Each command gives the library's answer, and bad input gets exit status 2 and a reason."""

import math

import pytest

import pulsevax as pv
from pulsevax.cli.app import COMMANDS

EXAMPLES = {
    "analyze": "analyze sis.epi",
    "simulate": "simulate decay.epi --until 3",
    "critical": "critical sis.epi beta",
    "orbit": "orbit sis.epi",
    "bifurcate": "bifurcate sis.epi beta",
    "sensitivity": "sensitivity sis.epi",
    "sweep": "sweep sis.epi --vary beta=1,2",
    "uncertainty": "uncertainty sis.epi --draw beta=uniform(0,2) --samples 8",
    "plan": "plan sis.epi --vary gamma=0.5:5 --minimize gamma",
    "compare": "compare wei2008 --until 20",
    "outlook": "outlook wei2008 --until 20",
    "campaigns": "campaigns rounds.csv",
    "fit": "fit decay.epi decay.csv --observe x=x --estimate k",
    "extinction": "extinction measles --until 1 --runs 4 --seed 1",
    "report": "report sis.epi --out sis.html",
    "convert": "convert sis.epi sis.xml",
    "reproduce": "reproduce shi2012",
    "check": "check sis.epi",
    "show": "show sis.epi",
    "models": "models",
}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_text_and_json(cli, name):
    assert callable(getattr(pv, name))
    assert name in cli("--help").out
    usage = cli(f"{name} --help")
    assert usage.status == 0
    assert "--set" in usage.out
    if name == "explore":  # it runs until it is stopped, and has tests of its own
        return
    text, machine = cli(EXAMPLES[name]), cli(EXAMPLES[name], "--json")
    assert (text.status, machine.status) == (0, 0)
    assert text.out.strip()
    assert "\x1b" not in text.out
    assert isinstance(machine.data, dict)


def test_version(cli):
    assert pv.__version__ in cli("--version").out
    assert cli("--version --json").data == {"version": pv.__version__}


def test_analyze(cli):
    data = cli("analyze sis.epi --json").data
    assert data == pv.analyze("sis.epi").to_dict()
    assert (data["verdict"], data["period"]) == ("persists", None)
    assert data["R0"] == pytest.approx(2)
    assert data["critical"] == {"gamma": pytest.approx(2)}
    assert cli("analyze sis.epi --json --set beta=1/2").data["verdict"] == "dies out"


def test_critical(cli):
    data = cli("critical sis.epi beta --target 1.5 --json").data
    assert (data["value"], data["safe_side"]) == (pytest.approx(1.5), "below")
    nowhere = cli("critical sis.epi beta --between 3 4 --json")
    assert (nowhere.status, nowhere.data["value"]) == (0, None)


def test_simulate_gives_the_rows_asked_for(cli):
    data = cli("simulate decay.epi --at 1,1.5 --at 5/2 --set k=1 --set x=2 --rtol 1e-10 --json").data
    assert data["t"] == [1, 1.5, 2.5]
    assert data["states"]["x"] == pytest.approx([2 / math.e, math.exp(-1.5), math.exp(-2.5) / 2], rel=1e-8)
    assert cli("simulate decay.epi --until 2 --step 0.5 --json").data["t"] == [0, 0.5, 1, 1.5, 2]
    assert cli("simulate decay.epi --until 2.5 --json").data["t"].count(2) == 2


def test_show_and_check(cli):
    assert cli("show sis.epi --latex").out.strip() == pv.show("sis.epi", latex=True).text.strip()
    assert "\\beta" in cli("show sis.epi --latex").out
    assert cli("check sis.epi --set beta=3 --json").data["parameters"] == {"beta": 3, "gamma": 1}


@pytest.mark.parametrize(
    ("typed", "value"),
    [("k=2", 2), (" k = 1 / 8 ", 0.125), ("k=−1e−3", -0.001), ("k=\u00a0.5", 0.5), ("k=- 1/4", -0.25), ("k=+3.", 3)],
)
def test_set_reads_numbers_as_people_write_them(cli, typed, value):
    assert cli("check decay.epi --json --set", typed).data["parameters"]["k"] == value


@pytest.mark.parametrize(
    "typed", ["k", "k=", "=1", "k=nan", "k=inf", "k=1e999", "k=1/0", "k=0,5", "k=1 2", "k=1 1/2", "k=1_0", "k=2*3"]
)
def test_set_never_guesses(cli, typed):
    outcome = cli("check decay.epi --json --set", typed)
    assert (outcome.status, outcome.data["error"]["code"]) == (2, "bad-value")


def test_a_negative_bound_is_not_taken_for_an_option(cli, folder):
    (folder / "m.epi").write_text("parameter c = 1\nstate I = 1\ninfected I\nI' = exp(c)*I - I\n")
    assert cli("critical m.epi c --between -1e0 1/2 --json").data["between"] == [-1, 0.5]


@pytest.mark.parametrize(
    ("line", "code", "offered"),
    [
        ("analyse sis.epi", "usage", "analyze"),
        ("analyze", "usage", ""),
        ("analyze sis.epi --plto a.png", "usage", "--plot"),
        ("analyze sis.epi --set beta=1 gamma=2", "usage", "--set"),
        ("analyze wei208", "unknown-model", "wei2008"),
        ("analyze sis", "unknown-model", "sis.epi"),
        ("analyze .", "unknown-model", ""),
        ("analyze sis.epi --set bta=1", "unknown-name", "beta"),
        ("analyze sis.epi --set beta=11", "out-of-bounds", "10"),
        ("simulate decay.epi", "usage", "--until"),
        ("simulate decay.epi --until soon", "bad-value", ""),
        ("simulate decay.epi --at 1 --step 1", "usage", ""),
        ("simulate decay.epi --until 1 --log", "usage", "--plot"),
        ("simulate decay.epi --until 1 --plot a.png --states X", "unknown-name", "'x'"),
        ("simulate decay.epi --until 1 --plot a.png --phase x", "bad-option", ""),
    ],
)
def test_bad_input(cli, line, code, offered):
    text, machine = cli(line), cli(line, "--json")
    assert (text.status, text.out, machine.status) == (2, "", 2)
    error = machine.data["error"]
    assert (error["code"], set(error)) == (code, {"code", "message", "hint", "place"})
    assert offered in error["hint"]
    assert error["message"] in text.err


def test_a_fault_in_a_model_has_its_place(cli, folder):
    (folder / "bad.epi").write_text("state x = 1\nx' = -kk*x\n")
    outcome = cli("check bad.epi --json")
    assert outcome.data["error"]["place"] == {"file": "bad.epi", "line": 2, "column": 7, "source": "x' = -kk*x"}
    assert "bad.epi:2:7" in outcome.err


def test_a_failed_computation_exits_with_1(cli, folder):
    (folder / "up.epi").write_text("state x = 1\nx' = x^2\n")
    outcome = cli("simulate up.epi --until 2 --json --out up.csv")
    assert outcome.status == 1
    assert outcome.data["error"]["code"] != "internal"
    assert not (folder / "up.csv").exists()


def test_warnings_go_to_stderr(cli, folder):
    (folder / "down.epi").write_text("state S = 1, I = 0\nS -> I: 1\n")
    (warning, *_) = cli("simulate down.epi --until 2 --json").data["warnings"]
    outcome = cli("simulate down.epi --until 2")
    assert outcome.status == 0
    assert warning in outcome.err
    assert warning not in outcome.out


@pytest.mark.parametrize(("fault", "status"), [(KeyError("x"), 1), (MemoryError(), 1), (KeyboardInterrupt(), 130)])
def test_the_unforeseen_gives_one_line(cli, monkeypatch, fault, status):
    def fail():
        raise fault

    monkeypatch.setattr(pv, "models", fail)
    monkeypatch.delenv("PULSEVAX_DEBUG", raising=False)
    outcome = cli("models --json")
    assert outcome.status == status
    assert "error" in outcome.data
    assert "Traceback" not in outcome.err
    if isinstance(fault, KeyError):
        assert len(outcome.err.splitlines()) == 1
        monkeypatch.setenv("PULSEVAX_DEBUG", "1")
        assert "Traceback" in cli("models").err


def test_an_error_cannot_steer_the_terminal(cli):
    assert "\x1b" not in cli("analyze", "\x1b[2Jx").err


@pytest.mark.parametrize("line", ["sweep --vary beta=1,2", "plan --minimize gamma --subject-to R0<1"])
def test_a_model_after_a_list_is_asked_to_go_first(cli, line):
    assert "put MODEL first" in cli(f"{line} sis.epi --json").data["error"]["hint"]
