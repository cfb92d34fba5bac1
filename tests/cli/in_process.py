"""The command, without the cost of starting Python."""

import contextlib
import gc
import io
import sys
from subprocess import CompletedProcess
from unittest import mock

from gateway.cli.main import main


def dergate(*arguments):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["dergate", *map(str, arguments)]),
        mock.patch("signal.signal"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as ending:
            status = ending.code
        finally:
            gc.enable()
    out.seek(0)
    return CompletedProcess(arguments, status, out.read(), err.getvalue())
