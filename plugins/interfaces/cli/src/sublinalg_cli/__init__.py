"""The `sublinalg` command."""

import contextlib
import os
import signal
import sys

__all__ = ["main"]

_INTERRUPTED = 130  # the shell's status for Ctrl-C


def main(arguments: list[str] | None = None) -> None:
    """Run the command on `arguments`, by default the process's own, and exit."""
    # NumPy and its likes turn an interrupt of their import into other errors, or swallow it.
    with contextlib.ExitStack() as stack:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            with contextlib.suppress(ValueError):  # off the main thread
                before = signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
                stack.callback(signal.signal, signal.SIGINT, before)
        from sublinalg_cli import _app
    try:
        _app.main(arguments)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
