"""Bad input on the control socket changes nothing, and holds up nobody else."""

import contextlib
import json
import random
import socket
import tracemalloc

import pytest

from controller.daemon.client import socket_address
from controller.daemon.server import parse_request
from controller.loop.requests import Refused
from tests.support import wait_for


def connect(bench):
    client = socket.socket(socket.AF_UNIX)
    with socket_address(bench.config.state_dir) as address:
        client.connect(address)
    return client


def test_malformed_huge_and_slow_requests_change_nothing(bench):
    bench.pumping()
    with contextlib.ExitStack() as stack:
        for _ in range(100):
            stack.enter_context(connect(bench)).sendall(b'{"do": ')
        assert bench.status()["asked"] == "auto"
        for junk in (b"\n", b"\xff\xfe\x00\n", b"[" * 4000 + b"\n", b'{"do": "set", "name": "level", "value": NaN}\n'):
            with connect(bench) as client:
                client.sendall(junk)
                assert "error" in json.loads(client.recv(9999))
        with connect(bench) as client, pytest.raises(ConnectionError):
            client.sendall(b"x" * 50_000_000)
    status = bench.wait_cycles(5)
    assert (status["asked"], status["setpoints"]) == ("auto", {"level": 20})
    wait_for(lambda: bench.status()["mode"] == "auto", "auto")


def test_the_request_parser_survives_fuzzing():
    chance = random.Random(0)
    seeds = [b'{"do": "set", "name": "level", "value": 12.5}', b'{"do": "mode", "name": "off"}', b'{"do": "reset"}']
    pieces = [
        b"9" * 4000,
        b"1e999",
        b"true",
        b"null",
        b"[" * 2000,
        b'{"a":' * 700,
        b"\\ud800",
        b"\\u0000",
        b"\xff",
        b'"',
    ]
    understood = 0
    tracemalloc.start()
    for _ in range(3000):
        line = bytearray(chance.choice(seeds))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(line) + 1)
            line[at : at + chance.randint(0, 5)] = chance.choice([*pieces, chance.randbytes(1), b"", b"7"])
        with contextlib.suppress(Refused):
            request = parse_request(bytes(line))
            assert isinstance(request.value, float)
            assert str(request).encode()
            understood += 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert understood > 15
    assert peak < 5_000_000
