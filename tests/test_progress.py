import io
import threading

import pytest
from helpers import grouped

import mixbayes as mb
from mixbayes._progress import count_step, progress_bar


class Screen(io.StringIO):
    """A standard error that tells when a text has been shown."""

    def __init__(self, awaited):
        super().__init__()
        self.awaited, self.shown = awaited, threading.Event()

    def write(self, text):
        if self.awaited in text:
            self.shown.set()
        return super().write(text)


def test_the_steps_of_one_long_fit_show_before_it_ends(monkeypatch):
    model = mb.Model("y ~ x1 + (x1 | g)", grouped(0, 20, 5))
    steps = mb.fit(model).diagnostics["iterations"]
    monkeypatch.setattr("sys.stderr", screen := Screen(f"Waiting: 0 models, {steps} steps"))
    with progress_bar(True, "Waiting"):
        mb.fit(model, progress=False)
        assert screen.shown.wait(30)


def test_an_interrupt_leaves_no_clock_running(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Screen(""))
    with pytest.raises(KeyboardInterrupt), progress_bar(True, "Waiting"):
        (clock,) = (each for each in threading.enumerate() if "keep_time" in each.name)
        raise KeyboardInterrupt
    shown = screen.getvalue()
    clock.join(30)
    count_step()
    assert (clock.is_alive(), screen.getvalue()) == (False, shown)


@pytest.mark.arviz
def test_nuts_shows_progress_and_its_draws_do_not_depend_on_the_clock(monkeypatch, capsys):
    result = mb.fit(mb.Model("y ~ x1 + (1 | g)", grouped(0, 20, 5)))
    whole = result.to_arviz("nuts", draws=110, warmup=160)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("mixbayes.inference.sampling.nuts._SECONDS", 1e-9)
    singly = result.to_arviz("nuts", draws=110, warmup=160, progress=True)
    assert "/270" in capsys.readouterr().err
    assert singly.posterior["fixed"].equals(whole.posterior["fixed"])
