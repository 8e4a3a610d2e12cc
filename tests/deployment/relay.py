"""A TCP relay on loopback that counts what its clients send."""

import contextlib
import socket
import socketserver
import threading


class Relay(socketserver.ThreadingTCPServer):
    """Listens on a free `port`, and passes every connection on to `target_port`."""

    daemon_threads = True

    def __init__(self, target_port):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.port, self.target_port = self.server_address[1], target_port
        self._sizes = []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    @property
    def uplink_bytes(self):
        return sum(self._sizes)

    def count(self, size):
        self._sizes.append(size)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        with socket.create_connection(("127.0.0.1", self.server.target_port)) as target:
            down = threading.Thread(target=_pump, args=(target, self.request), daemon=True)
            down.start()
            _pump(self.request, target, self.server.count)
            down.join()


def _pump(source, sink, count=lambda size: None):
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            count(len(data))
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
