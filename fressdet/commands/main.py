"""Starts the `fressdet` command. It imports nearly nothing, so that an early Ctrl-C gives no traceback."""

import atexit
import gc
import sys

from fressdet.host.signals import holding_ctrl_c


def main() -> None:
    atexit.register(gc.freeze)  # Python's last search for garbage would take a sixth of a short command's time
    try:
        with holding_ctrl_c():
            from fressdet.commands.app import app
            from fressdet.host import terminal
        terminal.run(app)
    except KeyboardInterrupt:
        sys.exit(130)
