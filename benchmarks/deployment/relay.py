"""A TCP relay on loopback that counts what crosses it."""

import contextlib
import math
import socket
import socketserver
import threading
import time

_CHUNK_BYTES = 1 << 18


class Lane:
    """One direction of a link, which all of its connections share."""

    def __init__(self) -> None:
        self._chunks: list[tuple[float, int]] = []

    def carry(self, size: int) -> None:
        """Count so many bytes."""
        self._chunks.append((time.time(), size))

    def bytes(self, start: float = 0, end: float = math.inf) -> int:
        """What has crossed between two readings of `time.time`."""
        return sum(size for moment, size in self._chunks if start <= moment < end)


class Relay(socketserver.ThreadingTCPServer):
    """Listens on a free `port`, and passes every connection on to `target_port`.

    `up` is the way to the target, and `down` the way back.
    """

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, target_port: int) -> None:
        super().__init__(("127.0.0.1", 0), _Connection)
        self.port, self.target_port = self.server_address[1], target_port
        self.up, self.down = Lane(), Lane()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    server: Relay

    def handle(self) -> None:
        with socket.create_connection(("127.0.0.1", self.server.target_port)) as target:
            back = (target, self.request, self.server.down)
            down = threading.Thread(target=_pump, args=back, daemon=True)
            down.start()
            _pump(self.request, target, self.server.up)
            down.join()


def _pump(source: socket.socket, sink: socket.socket, lane: Lane) -> None:
    with contextlib.suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # The relay adds no delay.
        while data := source.recv(_CHUNK_BYTES):
            lane.carry(len(data))
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
