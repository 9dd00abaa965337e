import json
import stat
import subprocess
import sys

import pytest

from tests.support import PATIENCE, command, embedded_agent, eventually, offload_tables

LINE = '10.0.0.1 - - [31/Jan/2024:09:30:00 +0000] "GET /a HTTP/1.1" 200 1500\n'


def result(*arguments, **options):
    done = command("sbs-agent", *arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_operating_an_agent_with_keys(tmp_path):
    server, admin = (result("keygen", tmp_path / name) for name in ("agent", "admin"))
    assert stat.S_IMODE((tmp_path / "admin.key_secret").stat().st_mode) == 0o600
    new = offload_tables(0.5, 0.5)
    new.save(tmp_path / "new.npz")
    with embedded_agent(key=server["secret"], admin_keys=[admin["public"]]) as agent:
        flags = "--connect", agent.endpoint, "--key", admin["secret"], "--server-key", server["public"]
        assert result("swap", tmp_path / "new.npz", *flags) == {"tables": new.digest}
        assert result("rollback", *flags) == {"tables": offload_tables().digest}
        assert result("feed", "-", *flags, input=LINE * 3) == {"requests": 3, "skipped": 0}
        shown = command("sbs-agent", "status", *flags).stdout.splitlines()
        assert {f"tables: {offload_tables().digest}", "  requests: 3", "  swaps: 2"} <= set(shown)


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("run --tables none.npz --bind ipc://agent", 2, "cannot read none.npz"),
        ("run --tables tables.npz --bind ipc://agent --period 0", 2, "period"),
        ("keygen taken", 2, "taken.key exists"),
        ("feed --from-end --connect ipc://agent", 2, "needs --follow"),
        ("status --connect ipc://agent --timeout 0.01", 1, "no answer"),
    ],
)
def test_failures_get_one_line_and_their_status(tables_path, line, status, cause):
    (tables_path.parent / "taken.key").touch()
    done = command("sbs-agent", *line.split(), cwd=tables_path.parent)
    assert (done.returncode, done.stdout) == (status, "")
    [message] = done.stderr.splitlines()
    assert cause in message


def test_following_outwaits_the_agent_and_reports_as_it_goes(ipc_folder):
    log, endpoint = ipc_folder / "access.log", f"ipc://{ipc_folder}/agent"
    log.write_text(LINE * 3)
    line = [sys.executable, "-m", "sbs_agent", "feed", log, "--follow", "--json", "--timeout", "0.1"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*line, "--connect", endpoint], **pipes) as feed:
        try:
            assert "still trying" in feed.stderr.readline()
            with embedded_agent(bind=endpoint) as agent:
                with log.open("a") as file:
                    file.write(LINE)
                log.rename(ipc_folder / "access.log.1")
                log.write_text(LINE * 2)
                eventually(lambda: agent.status()["counters"]["requests"] == 6)
                with log.open("a") as file:
                    file.write("not a request\n")
                assert any("skipped line 3" in warning for warning in feed.stderr)
                feed.terminate()
                assert feed.wait(PATIENCE) == 0
            assert json.loads(feed.stdout.read()) == {"requests": 6, "skipped": 1}
        finally:
            feed.kill()


def test_console_logs_spell_out_control_characters(tables_path):
    path = tables_path.rename(tables_path.with_name("red\x1b[31m.npz"))
    line = [sys.executable, "-m", "sbs_agent", "run", "--tables", path, "--bind", "tcp://127.0.0.1:*"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as agent:
        try:
            assert "agent started" in agent.stderr.readline()
            path.unlink()
            warning = agent.stderr.readline()
        finally:
            agent.kill()
    assert "swap refused" in warning
    assert "x1b[31m.npz" in warning
