"""An API and its token endpoint, whose refresh tokens work once. It runs inside the test, which steers it."""

import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs


class Rotating(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, leaf):
        super().__init__(("127.0.0.1", 0), Handler)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(leaf.cert, leaf.key)
        self.socket = tls.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        self.lock = threading.Lock()
        self.generation = 0
        self.access_token = "access-0"
        # Every refresh token that was presented, good or not.
        self.presented: list[str] = []
        # While clear, a refresh token is spent but the reply is held back.
        self.may_answer = threading.Event()
        self.may_answer.set()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.may_answer.set()
        self.shutdown()
        self.server_close()

    def spend(self, refresh_token):
        with self.lock:
            self.presented.append(refresh_token)
            if refresh_token != f"refresh-{self.generation}":
                return 400, {"error": "invalid_grant"}
            self.generation += 1
            self.access_token = f"access-{self.generation}"
            tokens = {"access_token": self.access_token, "refresh_token": f"refresh-{self.generation}"}
        self.may_answer.wait()
        return 200, tokens | {"token_type": "Bearer", "expires_in": 3600}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        token = self.headers.get("authorization", "").removeprefix("Bearer ")
        if self.path == "/oauth":
            self.reply(200 if token == self.server.access_token else 401, {})
        else:
            # Backwards, since the proxy masks an echo.
            self.reply(200, {"backwards": token[::-1]})

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["content-length"])).decode())
        self.reply(*self.server.spend(form["refresh_token"][0]))

    def reply(self, status, document):
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
