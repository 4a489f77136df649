"""Running the service until a signal, or the failure of its device, ends it."""

import gc
import logging
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

import torch
import uvicorn

from torchmsvar.core.errors import InputError
from torchmsvar.service.core import Service
from torchmsvar.service.counts import CountsFolder
from torchmsvar.service.health import Monitor
from torchmsvar.service.http import make_app
from torchmsvar.service.nightly import Nightly
from torchmsvar.service.options import Options
from torchmsvar.service.polling import Poller

log = logging.getLogger("torchmsvar")

# Each part of a large answer waits this long for Python's lock while a forecast is made. The default is 5 ms.
_SWITCH_SECONDS = 0.0002
_CLOSING_SECONDS = 10

RowSource = Callable[[Service], float]
"""A function that gives a service some rows, and returns the seconds until it has more."""


def serve(options: Options, host: str, port: int, source: RowSource | None = None) -> None:
    """Answer requests once the stored rows have been forecast. A `source` stands in for the feed of positions."""
    listener = _listen(host, port)
    # Uvicorn passes a signal on once it has finished its requests, and that must not end the process unclean.
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in (signal.SIGINT, signal.SIGTERM)}
    torch.set_num_threads(1)  # A forecast's operations are small, and the other core is for requests.
    gc.freeze()  # The libraries last, and each search of them for garbage would hold up requests.
    try:
        with listener, ExitStack() as opened:
            if options.positions:
                source = Poller(options).poll
            service = opened.enter_context(closing(Service(options)))
            monitor = Monitor(service)
            _announce(service, listener, has_source=source is not None)
            sys.setswitchinterval(_SWITCH_SECONDS)
            service.threads.start("forecasts", service.round)
            service.threads.start("health", monitor.watch)
            if source:
                service.threads.start("positions", partial(source, service))
            if service.timetables:
                service.threads.start("timetables", service.timetables.look, service.timetables.retry_after)
            if not options.models:
                service.threads.start("refits", opened.enter_context(closing(Nightly(service))).look)
            if options.counts:
                service.threads.start("counts", CountsFolder(service, options.counts).look)
            app = make_app(service, monitor)
            config = uvicorn.Config(app, log_config=None, access_log=False, timeout_graceful_shutdown=_CLOSING_SECONDS)
            server = uvicorn.Server(config)
            threading.Thread(target=_stop_with, args=(service.threads.stopping, server), daemon=True).start()
            server.run([listener])
            if service.threads.failure:
                raise service.threads.failure
    except KeyboardInterrupt:
        log.info("Stopped.")
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _stop_with(stopping: threading.Event, server: uvicorn.Server) -> None:
    stopping.wait()
    server.should_exit = True


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on {host} port {port} ({error}). Give another --host or --port.") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Or a small answer waits 40 ms for an ACK.
    return listener


def _announce(service: Service, listener: socket.socket, has_source: bool) -> None:
    host, port = listener.getsockname()[:2]
    routes = len(service.network.views)
    log.info("Serving %d routes at http://%s:%d/", routes, f"[{host}]" if ":" in host else host, port)
    if unfitted := routes - len(service.network.files.models.sources):
        until = "" if service.options.models else ", until a nightly refit does better"
        log.info("%d of them are forecast from their scheduled times%s.", unfitted, until)
    if not service.options.token and not has_source:
        log.warning("TORCHMSVAR_TOKEN is not set, so no rows can be sent.")
