import pytest
from helpers import comm

from wgstokes.command.main import main


@pytest.fixture
def command(capsys):
    """Run the command in this process, and return its exit status and what it printed."""

    def call(*arguments):
        status = main(list(map(str, arguments)))
        return status, comm.bcast("".join(capsys.readouterr()))

    return call
