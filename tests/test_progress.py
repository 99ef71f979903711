import pytest

from pymc_regen import _progress
from pymc_regen._progress import progress


@pytest.mark.parametrize(
    ("interval", "show", "shown"), [(0, True, True), (0, False, False), (1e9, True, False)]
)
def test_a_bar_appears_only_for_slow_work(monkeypatch, capsys, interval, show, shown):
    monkeypatch.setattr(_progress, "_INTERVAL", interval)
    with progress("x[bold]", 10, show) as advance:
        advance(4)
        advance(9)
    text = capsys.readouterr().out
    assert ("x[bold]" in text and "10/10" in text) if shown else not text
