"""The `jaxad` command."""

import os
import sys
import threading
from collections.abc import Sequence

REFIT_THREAD = "refit"  # in which `watch` trains


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    # Between NumPy's small products, OpenBLAS' idle threads would spin on the cores that XLA and
    # Arrow need. This is the logarithm of the cycles that they wait, and is read as NumPy loads.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    from jaxad.cli.commands import dispatch
    from jaxad.cli.console import exit_status

    status = exit_status(dispatch, sys.argv[1:] if arguments is None else arguments)
    if arguments is None and any(thread.name == REFIT_THREAD for thread in threading.enumerate()):
        os._exit(status)  # Training cannot be interrupted, and XLA aborts if Python ends under it.
    return status
