"""A TCP relay on loopback that counts what crosses it, and may be as slow as a real link."""

import contextlib
import math
import socket
import socketserver
import threading
import time
from typing import TypeAlias

#: The bits a second that a link carries: up, and down.
Speeds: TypeAlias = tuple[float, float]
UNLIMITED: Speeds = math.inf, math.inf
_CHUNK_BYTES = 1 << 18
# A connection holds a lane for at most so long at a time, so that heartbeats get through.
_TURN_SECONDS = 0.02


class Lane:
    """One direction of a link, which all of its connections share."""

    def __init__(self, speed: float) -> None:
        self._bytes_a_second, self._free_at, self._lock = speed / 8, 0.0, threading.Lock()
        self.chunk_bytes = int(min(self._bytes_a_second * _TURN_SECONDS, _CHUNK_BYTES))
        self._chunks: list[tuple[float, int]] = []

    def carry(self, size: int) -> None:
        """Wait until so many bytes have crossed, and count them."""
        with self._lock:
            # A lane that has only just fallen idle makes up for the time that its pump took.
            start = max(self._free_at, time.monotonic() - _TURN_SECONDS / 10)
            end = self._free_at = start + size / self._bytes_a_second
        time.sleep(max(end - time.monotonic(), 0))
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

    def __init__(self, target_port: int, speeds: Speeds = UNLIMITED) -> None:
        super().__init__(("127.0.0.1", 0), _Connection)
        self.port, self.target_port = self.server_address[1], target_port
        self.up, self.down = map(Lane, speeds)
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
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # It adds no latency.
        while data := source.recv(lane.chunk_bytes):
            lane.carry(len(data))
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
