import hashlib
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from qeegnet import InputError
from qeegnet.data.sources.download import fetch
from tests.servers import serving

CONTENT = bytes(range(256)) * 100
CHECKSUM = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture(autouse=True)
def _site(monkeypatch):
    Path("site").mkdir()
    Path("site/a.bin").write_bytes(CONTENT)
    monkeypatch.setattr("time.sleep", lambda seconds: None)


@pytest.mark.parametrize(("faults", "checksum"), [(["cut", 503], None), (["garbled"], CHECKSUM)])
def test_a_passing_fault_is_tried_again(faults, checksum):
    with serving("site", faults) as server:
        assert fetch(server.url + "a.bin", Path("got/a.bin"), checksum).read_bytes() == CONTENT
    assert len(server.requests) == len(faults) + 1 and len(list(Path("got").iterdir())) == 1


@pytest.mark.parametrize(
    ("faults", "message"), [(["cut"] * 5, "broke off"), (["garbled"] * 5, "checksum"), ([404], "404")]
)
def test_a_lasting_fault_is_explained_and_leaves_no_file(faults, message):
    with serving("site", faults) as server, pytest.raises(InputError, match=f"{message}.*Put a.bin in got"):
        fetch(server.url + "a.bin", Path("got/a.bin"), CHECKSUM)
    assert len(server.requests) == len(faults) and not list(Path("got").iterdir())


@pytest.fixture
def pauses(monkeypatch):
    pauses = []
    monkeypatch.setattr("time.sleep", pauses.append)
    return pauses


def test_a_refused_connection_is_tried_again_after_growing_pauses(pauses):
    with serving("site") as server:
        pass
    with pytest.raises(InputError, match="no connection"):
        fetch(server.url + "a.bin", Path("got/a.bin"))
    assert pauses == [0.5, 1, 2, 4]


def test_a_server_is_left_alone_for_as_long_as_it_asks(pauses):
    with serving("site", [["7"], [formatdate(time.time() + 100, usegmt=True)], ["soon"]]) as server:
        assert fetch(server.url + "a.bin", Path("got/a.bin")).read_bytes() == CONTENT
    assert pauses == pytest.approx([7, 100, 2], rel=0.2)
    with serving("site", [["7200"]]) as server, pytest.raises(InputError, match="alone for 120 minutes"):
        fetch(server.url + "a.bin", Path("got/b.bin"))


def test_a_download_says_who_asks():
    agents = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            agents.append(self.headers["User-Agent"])
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        fetch(f"http://127.0.0.1:{server.server_port}/a", Path("fetched/a"))
    assert agents[0].startswith("qeegnet")
