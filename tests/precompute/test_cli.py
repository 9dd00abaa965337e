import hashlib
import json
import signal
import sys

import pytest

import precompute
from precompute import cli
from precompute.plot import policy_figure

SMALL = "classes = 2\ngrid = { x = 5, q = 9 }\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `sbs-precompute` beside a file c.toml; return the status, output and errors."""

    def run(arguments, config=SMALL):
        (tmp_path / "c.toml").write_text(config)
        monkeypatch.setattr(sys, "argv", ["sbs-precompute", *arguments.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, handler)


@pytest.mark.parametrize(("objective", "extra"), [("paper", {"mean_final_q"}), ("offload", set())])
def test_solve_then_inspect(command, tmp_path, objective, extra):
    status, output, errors = command(
        "solve c.toml --output t.npz --json", f'objective = "{objective}"\n{SMALL}'
    )
    solved = json.loads(output)
    assert (status, errors) == (0, "")
    assert solved["digest"] == hashlib.sha256((tmp_path / "t.npz").read_bytes()).hexdigest()
    assert solved.pop("seconds") > 0
    keys = {"id", "mean_popularity", "size", "storage", "cost", "iterations", "exploitability"}
    assert [set(game) for game in solved["games"]] == [keys | extra] * 2

    shown = json.loads(command("inspect t.npz --json --plot p.png")[1])
    assert shown.pop("config")["objective"] == objective
    assert shown == solved
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_an_id_stays_text_on_the_terminal_and_in_the_plot(command):
    _, output, _ = command(
        "solve c.toml --output t.npz --games", SMALL + '[[content]]\nid = "$\\\\oops$\\u001b[2J"'
    )
    assert r"$\oops$\x1b[2J" in output
    assert command("inspect t.npz --plot p.svg")[0] == 0


def test_the_idle_warning_is_one_plain_line(command):
    status, _, errors = command(
        "solve c.toml --output t.npz", SMALL + 'terminal_weight = 0\nobjective = "paper"'
    )
    assert (status, errors.count("\n")) == (0, 1)
    assert errors.startswith("warning: with `terminal_weight` = 0")


@pytest.mark.parametrize(
    ("arguments", "config", "message"),
    [
        ("solve c.toml --output t.npz", "backhual = 1", "did you mean `backhaul`"),
        ("solve c.toml --output t.npz", "max_iterations = 1", "did not converge"),
        ("solve absent.toml --output t.npz", "", "cannot read absent.toml"),
        ("solve c.toml --output absent/t.npz", "", "there is no folder"),
        ("solve c.toml --output .", "", "not a regular file"),
        ("solve c.toml --output c.toml", "", "it is the input file"),
        ("solve c.toml --output t.npz --jobs 2 --scheduler tcp://127.0.0.1:0", "", "not both"),
        ("inspect c.toml", SMALL, "not a .npz archive"),
        ("inspect t.npz --plot p.doc", "", ".png, .svg or .pdf"),
    ],
)
def test_bad_input_gets_one_message_and_changes_no_file(command, tmp_path, arguments, config, message):
    command("solve c.toml --output t.npz")
    before = (tmp_path / "t.npz").read_bytes()
    status, output, errors = command(arguments, config)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "c.toml": config.encode(),
        "t.npz": before,
    }


def test_the_figure_draws_the_saved_policy():
    tables = precompute.solve(precompute.parse_config({"content": [{"id": "a"}], "grid": {"x": 5, "q": 9}}))
    panel = policy_figure(tables).axes[0]
    assert panel.get_title() == "a"
    assert (panel.collections[0].get_array() == tables.p_star(0)[8].T).all()


def test_solve_says_which_objective_it_chose_and_warns_if_nothing_chose_it(command):
    _, output, errors = command("solve c.toml --output t.npz", "coverage = [1.0]")
    assert output.startswith("Objective: offload, since the config gives `coverage`")
    assert (output.count("\n"), errors) == (5, "")
    _, output, errors = command("solve c.toml --output t.npz", SMALL)
    assert output.startswith("Objective: paper")
    assert "neither `objective` nor `coverage`" in errors
