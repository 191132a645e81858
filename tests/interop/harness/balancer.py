"""A round-robin TCP balancer on loopback, which passes over a backend that is down."""

import select
import socket
import socketserver
import threading
from collections import Counter
from contextlib import suppress


class Balancer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), None)
        self.port = self.server_address[1]
        self.backends: list[int] = []
        self.connections = Counter()
        self._lock = threading.Lock()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def _dial(self) -> socket.socket:
        with self._lock:
            for _ in range(len(self.backends)):
                port = self.backends.pop(0)
                self.backends.append(port)
                with suppress(ConnectionError):
                    backend = socket.create_connection(("127.0.0.1", port))
                    self.connections[port] += 1
                    return backend
        raise ConnectionRefusedError

    def finish_request(self, client, _):
        with suppress(OSError), self._dial() as backend:
            other = {client: backend, backend: client}
            for end in other:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                for end in select.select(list(other), [], [])[0]:
                    if not (data := end.recv(65536)):
                        return
                    other[end].sendall(data)
