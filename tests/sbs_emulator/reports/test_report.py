import json
import sys

from sbs_emulator.reports.report import Section, new_figure, write_report

AWKWARD = "<script>x</script> & $\\nonsense{$ 猫"


def titled():
    figure = new_figure()
    figure.subplots().set_title(AWKWARD)
    return figure


def test_users_text_stays_text(tmp_path):
    section = Section(AWKWARD, AWKWARD, [[AWKWARD], [AWKWARD]], titled)
    page = write_report(tmp_path / "new", AWKWARD, [section], {"id": AWKWARD}).read_text("utf-8")
    assert "<script" not in page
    assert page.count("&lt;script&gt;x&lt;/script&gt; &amp;") == 7
    assert page.count("src=") == page.count('src="data:image/png;base64,') == 1
    assert json.loads((tmp_path / "new/report.json").read_text()) == {"id": AWKWARD}


def test_without_matplotlib_the_page_says_how_to_get_plots(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    page = write_report(tmp_path, "t", [Section("s", table=[["kept"]], figure=titled)], {}).read_text()
    assert "<img" not in page
    assert "kept" in page
    assert "[plots]" in page
