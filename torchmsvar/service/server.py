"""Running the service until a signal ends it."""

import logging
import signal
import socket
import threading
from collections.abc import Callable

import torch
import uvicorn

from torchmsvar.errors import InputError
from torchmsvar.service.core import Options, Service
from torchmsvar.service.http import make_app
from torchmsvar.service.polling import Poller

log = logging.getLogger("torchmsvar")


def serve(
    options: Options,
    host: str,
    port: int,
    token: str,
    poller: Poller | None = None,
    feed: Callable[[Service], None] | None = None,
) -> None:
    """Answer requests once the stored rows have been forecast. `feed`, if given, supplies rows from a thread."""
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on {host} port {port} ({error}). Give another --host or --port.") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Or a small answer waits 40 ms for an ACK.
    # Uvicorn passes a signal on once it has finished its requests, and that must not end the process unclean.
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in (signal.SIGINT, signal.SIGTERM)}
    torch.set_num_threads(1)  # A forecast's operations are small, and the other core is for requests.
    try:
        with listener:
            _run(Service(options), listener, token, poller, poller.run if poller else feed)
    except KeyboardInterrupt:
        log.info("Stopped.")
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _run(
    service: Service, listener: socket.socket, token: str, poller: Poller | None, feed: Callable[[Service], None] | None
) -> None:
    writer = threading.Thread(target=service.run, daemon=True)
    writer.start()
    if feed:
        threading.Thread(target=feed, args=(service,), daemon=True).start()
    host, port = listener.getsockname()[:2]
    log.info(
        "Serving %d routes at http://%s:%d/", len(service.models.routes), f"[{host}]" if ":" in host else host, port
    )
    if not token and not feed:
        log.warning("TORCHMSVAR_TOKEN is not set, so no rows can be sent.")
    settings = uvicorn.Config(
        make_app(service, token, poller), log_config=None, access_log=False, timeout_graceful_shutdown=10
    )
    try:
        uvicorn.Server(settings).run([listener])
    finally:
        if poller:
            poller.stop()
        service.stop()
        writer.join()
        service.store.close()
