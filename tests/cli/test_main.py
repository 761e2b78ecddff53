import runpy
import sys
from types import SimpleNamespace

import pytest

from amrf_torch.cli import main


@pytest.fixture
def train_raises(monkeypatch):
    monkeypatch.delenv("AMRF_DEBUG", raising=False)

    def install(error):
        def command(argv):
            assert argv == ["--seed", "1"]
            raise error

        monkeypatch.setitem(sys.modules, "amrf_torch.cli.train", SimpleNamespace(main=command))
        return ["train", "--seed", "1"]

    return install


@pytest.mark.parametrize("kind", [ValueError, TypeError, FileNotFoundError])
def test_a_mistake_is_one_line(train_raises, capsys, kind):
    assert main(train_raises(kind("wrong\n  twice"))) == 1
    assert capsys.readouterr().err == "amrf train: error: wrong twice\n"


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("CUDA out of memory. Tried")])
def test_running_out_of_memory_is_one_line(train_raises, capsys, error):
    assert main(train_raises(error)) == 1
    assert "choose a smaller" in capsys.readouterr().err


def test_interrupts_are_quiet_and_bugs_are_not(train_raises, monkeypatch):
    assert main(train_raises(KeyboardInterrupt())) == 130
    with pytest.raises(KeyError):
        main(train_raises(KeyError()))
    monkeypatch.setenv("AMRF_DEBUG", "1")
    with pytest.raises(ValueError):
        main(train_raises(ValueError()))


@pytest.mark.parametrize(("argv", "status"), [(["--help"], 0), ([], 2), (["recovr"], 2)])
def test_the_commands_are_listed(monkeypatch, capsys, argv, status):
    monkeypatch.setattr(sys, "argv", ["amrf", *argv])
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("amrf_torch", run_name="__main__")
    assert stop.value.code == status
    output = "".join(capsys.readouterr())
    assert all(name in output for name in ("recover", "evaluate", "train"))
