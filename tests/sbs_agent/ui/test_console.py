"""What the commands show on a terminal."""

from sbs_agent.ui import console


def test_long_work_shows_progress_on_a_pipe(capsys, monkeypatch):
    monkeypatch.setattr(console, "_LINE_SECONDS", 0)
    with console.progress_bar("Scoring") as progress:
        progress(1500, 12_000)
    assert capsys.readouterr().err.strip() == "Scoring: 1,500 of 12,000"
