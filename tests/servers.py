"""A file server on the loopback address, which can be told to fail."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path


@contextmanager
def serving(folder, faults=()):
    """The first requests meet the `faults`: "cut", "garbled", a status, or a `Retry-After` in a list."""
    faults, folder = list(faults), Path(folder).absolute()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            path, fault = folder / self.path[1:], faults.pop(0) if faults else None
            if isinstance(fault, list):
                self.send_response(429)
                self.send_header("Retry-After", *fault)
                return self.end_headers()
            if isinstance(fault, int) or not path.is_file():
                return self.send_error(fault or 404)
            content = path.read_bytes()
            self.send_response(200)
            self.send_header("Content-Length", len(content))
            self.end_headers()
            self.wfile.write({"cut": content[: len(content) // 2], "garbled": content[::-1]}.get(fault, content))

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
