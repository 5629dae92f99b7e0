"""Running the command, in this process or in its own."""

import json
import os
import shlex
import subprocess
import sys

from typer.testing import CliRunner

from stream_im.cli.main import app


def run(line, stdin=None):
    return CliRunner().invoke(app, shlex.split(line), input=stdin, catch_exceptions=False)


def answer(line, stdin=None):
    """The one JSON object that a command prints."""
    result = run(f"{line} --json", stdin)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def refusal(line):
    """What a command says of bad input."""
    result = run(line)
    assert (result.exit_code, result.stdout) == (2, ""), result.stderr
    return result.stderr


def start(line, environment=None, **streams):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    command = [sys.executable, "-m", "stream_im", *shlex.split(line)]
    return subprocess.Popen(command, env=os.environ | (environment or {}), text=True, **streams)
