"""Starting a notebook's kernel with its libraries loaded.

Loading them takes longer than many a notebook. So one idle process loads them and runs nothing
else, and each kernel is a fork of it: a new process, which knows nothing of earlier notebooks.
Forking after such imports is safe on Linux alone. Elsewhere kernels start in the usual way.
"""

import errno
import gc
import json
import logging
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any

from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning import LocalProvisioner

_RESTARTS = 2


def manager_class() -> type[AsyncKernelManager]:
    return _ForkingManager if sys.platform == "linux" else AsyncKernelManager


def restarting(execute: Callable[..., Any]) -> Callable[..., Any]:
    """`execute`, tried again if its kernel dies before it has run a cell.

    Jupyter picks free ports first and binds them later, so another process can take one between.
    """

    def tried(*arguments: Any, **settings: Any) -> Any:
        for _ in range(_RESTARTS):
            try:
                return execute(*arguments, **settings)
            except RuntimeError as error:
                if "died before replying" not in str(error):
                    raise
        return execute(*arguments, **settings)

    return tried


class _ForkingManager(AsyncKernelManager):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.provisioner = _Forking(kernel_spec=self.kernel_spec, parent=self)


class _Forking(LocalProvisioner):
    async def launch_kernel(self, cmd: list[str], **options: Any) -> Any:
        self.cwd = os.fspath(options.get("cwd") or Path.cwd())
        parent = _idle_process(self.cwd)
        assert parent.stdin and parent.stdout
        request = {"arguments": cmd[cmd.index("-f") :], "environment": dict(options["env"])}
        print(json.dumps(request), file=parent.stdin, flush=True)
        if not (answer := parent.stdout.readline()):
            _idle_process.cache_clear()
            raise ValueError("no kernel could be started")
        self.pid = self.pgid = int(answer)
        self.process = _Kernel(int(answer))  # type: ignore[assignment]
        return self.connection_info


class _Kernel:
    """As much of a `Popen` as Jupyter uses, for a process that is not our own child."""

    stdin = stdout = stderr = None

    def __init__(self, pid: int) -> None:
        self.pid = pid

    def send_signal(self, number: int) -> None:
        with suppress(ProcessLookupError):  # it may have ended since it was last polled
            os.kill(self.pid, number)

    def terminate(self) -> None:
        self.send_signal(signal.SIGTERM)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)

    def poll(self) -> int | None:
        return None if Path(f"/proc/{self.pid}").exists() else 0

    wait = poll  # Jupyter waits only for a process that has ended


@cache
def _idle_process(folder: str) -> "subprocess.Popen[str]":
    """It starts in the notebooks' folder, where matplotlib looks for settings. It ends with us."""
    environment = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"} | os.environ
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = sys.executable, "-P", "-m", __name__
    process = subprocess.Popen(command, cwd=folder, env=environment, **pipes)
    Finalize(None, process.communicate, exitpriority=0)  # doit's workers do not run `atexit`
    return process


def _load_libraries() -> None:
    import numba
    import numpy.random  # noqa: F401
    import pandas as pd
    import xarray as xr

    import pileup

    from .._presentation import style
    from . import study  # noqa: F401

    pd.set_option("display.max_columns", 20)  # as when pandas is imported in a notebook
    # Each of these loads much more on its first use.
    _ = pileup.simulate, pileup.predict, pileup.correct
    numba.njit(lambda: 0)()
    xr.backends.list_engines()
    xr.DataArray([0.0, 1.0], {"x": [0, 1]}).sel(x=0).copy()
    figure, axes = style.panels(size=(1, 1), layout=None)
    axes.set(xticks=[], yticks=[], title="$10^1$")
    style.files(figure)


def _fork_on_request() -> dict[str, Any]:
    """Answer each request with the id of a new process. Only that process returns."""
    signal.signal(signal.SIGCHLD, lambda *_: os.wait3(os.WNOHANG))
    for line in sys.stdin:
        if (pid := os.fork()) == 0:
            return json.loads(line)
        print(pid, flush=True)
    os._exit(0)


def _is_news(record: logging.LogRecord) -> bool:
    """A kernel that is told to end may close a socket just before its last message goes out."""
    error = record.exc_info and record.exc_info[1]
    return getattr(error, "errno", None) != errno.ENOTSOCK


def _main() -> None:
    interrupt = signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it without a traceback
    gc.disable()  # collecting garbage would take a quarter of the imports' time
    from ipykernel.kernelapp import IPKernelApp

    _load_libraries()
    gc.freeze()
    parent = os.getpid()
    request = _fork_on_request()

    os.setsid()
    gc.enable()
    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # the two pipes are the idle process's
    os.dup2(2, 1)
    sys.modules["numpy.random"].seed()  # or unseeded numbers would repeat in every notebook
    os.environ.clear()
    os.environ.update(request["environment"])
    logging.getLogger("tornado.general").addFilter(_is_news)
    IPKernelApp.launch_instance(request["arguments"], parent_handle=parent)


if __name__ == "__main__":
    _main()
