"""The socket of `serve`. Each client has a thread of its own, so the loop waits for none."""

import gc
import logging
import os
import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress

from frim_gpu.rtc.remote import protocol
from frim_gpu.rtc.remote.protocol import MAX_REPLY, MAX_REQUEST, Message
from frim_gpu.support.files import PathLike

_MOST_CLIENTS = 32
_TIMEOUT = 5.0  # Seconds for which a client may keep its own thread waiting.

logger = logging.getLogger(__name__)


class Caller:
    """The client that waits for a reply. A task sets its `progress`: a label, done, and in all."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self.progress: tuple[str, int, int] | None = None

    def look(self) -> None:
        """Tell it of the progress. If it has left or has given up, raise an OSError."""
        if select.select([self._connection], [], [], 0)[0]:
            raise ConnectionAbortedError("the client has left")
        if self.progress:
            protocol.send(self._connection, {"progress": self.progress}, MAX_REPLY)

    def announce(self, label: str) -> None:
        """Tell it of a step whose length is unknown."""
        self.progress = label, 0, 0
        self.look()


Handler = Callable[[Message, Caller], Message]


class Listener:
    """Takes the socket of a file at once. Clients wait in line for `accept`."""

    def __init__(self, config: PathLike) -> None:
        self._address = protocol.address_of(config)
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            with suppress(FileNotFoundError, ConnectionRefusedError):
                with suppress(BlockingIOError):  # Its line is full.
                    probe.connect(str(self._address))
                raise ValueError(f"another controller is running {config}")
        self._address.unlink(missing_ok=True)
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.bind(str(self._address))
        os.chmod(self._address, 0o600)
        self._socket.listen(_MOST_CLIENTS)
        self._socket.settimeout(0.1)
        self._places = threading.Semaphore(_MOST_CLIENTS)

    def close(self) -> None:
        """Remove the socket."""
        self._address.unlink(missing_ok=True)
        self._socket.close()

    def accept(self, handle: Handler) -> None:
        """Wait briefly for a client, and answer it on a thread with what `handle` gives."""
        try:
            connection, _ = self._socket.accept()
        except TimeoutError:
            return
        except OSError:  # As when no file can be opened just now.
            time.sleep(0.1)
            return
        if self._places.acquire(blocking=False):
            arguments = connection, handle
            threading.Thread(None, self._answer, "client", arguments, daemon=True).start()
        else:
            connection.close()

    def _answer(self, connection: socket.socket, handle: Handler) -> None:
        try:
            with closing(connection), suppress(OSError):
                connection.settimeout(_TIMEOUT)
                protocol.send(connection, _reply(connection, handle), MAX_REPLY)
        finally:
            self._places.release()
            gc.collect(0)  # An error leaves cycles, and the loop has stopped the collector.


def _reply(connection: socket.socket, handle: Handler) -> Message:
    try:
        return handle(protocol.receive(connection, MAX_REQUEST), Caller(connection))
    except OSError as error:
        return {"error": f"{error.filename}: {error.strerror}" if error.filename else str(error)}
    except (ValueError, TypeError) as error:
        return {"error": str(error)}
    except Exception as error:  # The loop must outlive even a fault of our own.
        logger.exception("a request failed, and the loop goes on: %r", error)
        return {"error": f"serve failed: {error!r}"}
