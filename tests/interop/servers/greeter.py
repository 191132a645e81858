"""Says hello on port 8000, over IPv4 and IPv6. It is for a network namespace of its own."""

import socket
import sys
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer


class Server(ThreadingTCPServer):
    address_family = socket.AF_INET6


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"hello")


with Server(("::", 8000), Handler) as server:
    print("listening", file=sys.stderr, flush=True)
    server.serve_forever()
