import pytest

from allotment.cli import main


@pytest.fixture
def run(service, capsys, monkeypatch, tmp_path):
    """Runs a command in a folder of its own, checks its exit code, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ALLOTMENT_URL", service.url)
    monkeypatch.setenv("NO_PROXY", "*")
    monkeypatch.delenv("ALLOTMENT_KEY", raising=False)

    def command(*arguments, code=0):
        try:
            given = main(arguments)
        except SystemExit as stop:
            given = stop.code
        printed = capsys.readouterr()
        assert given == code, printed
        return printed

    return command
