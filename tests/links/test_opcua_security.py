"""Logins and encryption, against a node-opcua server that insists on both."""

import asyncio
import logging
import os
from datetime import timedelta

import pytest
from asyncua.common.connection import SecureConnection

from drivers.base import LinkError
from drivers.opcua import driver as opcua_driver
from drivers.opcua import session
from tests.links.opcua_peer import PASSWORD, PATIENCE, Cable, connected, make_certificate, until


@pytest.fixture(scope="module")
def files(node_opcua):
    folder = node_opcua.folder
    if not (folder / "pipe").exists():
        make_certificate(folder, "stranger")
        (folder / "wrong").write_text("not the " + PASSWORD, encoding="utf-8")
        (folder / "empty").touch()
        os.mkfifo(folder / "pipe")


@pytest.fixture
def peer(node_opcua, files):
    return node_opcua.serving(locked=True, tokenLifetime=3000)


def level(peer, **changes):
    async def job():
        async with connected(peer.driver(**peer.login | peer.encryption | changes)) as driver:
            return (await driver.read(PATIENCE))["level"].value

    return asyncio.run(job())


def test_neither_the_wire_nor_a_log_shows_a_secret_or_a_node(peer, caplog):
    async def job():
        async with Cable(peer.port) as cable:
            async with connected(peer.driver(port=cable.port, **peer.login, **peer.encryption)) as driver:
                assert await driver.write({"pump": 6}, enable=True, timeout=PATIENCE) == {"pump": 6}
            return cable.carried

    caplog.set_level(logging.DEBUG)
    carried = asyncio.run(job())
    assert peer.state()["values"] == {"Double": 6}
    assert b"Basic256Sha256" in carried
    assert not any(word in carried for word in (b"s3cret", b"operator", b"Double"))
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"password_file": "wrong"}, "refused the login"),
        ({"user": None, "password_file": None}, "needs a login"),
        ({"password_file": "absent"}, "link.password_file: .*absent"),
        ({"password_file": "empty"}, "link.password_file:"),
        ({"password_file": "pipe"}, "link.password_file:"),
        ({"server_certificate_file": "stranger.der"}, "not the pinned one in stranger.der"),
        ({"certificate_file": "stranger.der", "private_key_file": "stranger.key"}, "link.certificate_file"),
        ({"private_key_file": "stranger.key"}, "not the key of client.der"),
        ({"private_key_file": "password"}, "link.private_key_file:.*RSA"),
        ({"certificate_file": "password"}, "certificate_file:.*PEM"),
        (dict.fromkeys(["certificate_file", "private_key_file", "server_certificate_file"]), "needs encryption"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_no_session(peer, changes, cause):
    with pytest.raises(LinkError, match=cause) as refusal:
        level(peer, **changes)
    assert "s3cret" not in str(refusal.value)
    assert peer.state()["sessions"] == 0


def test_a_systemd_credential_comes_before_the_file(peer, tmp_path, monkeypatch):
    (tmp_path / "wrong").write_text(PASSWORD, encoding="utf-8")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert level(peer, password_file="wrong") == 12.5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_password_file_from_windows_will_do(peer, tmp_path, encoding):
    (tmp_path / "password").write_bytes((PASSWORD + "\r\n").encode(encoding))
    assert level(peer, password_file=str(tmp_path / "password")) == 12.5


def test_an_idle_link_outlasts_its_session_time_out_and_its_keys(peer, monkeypatch):
    async def job():
        keys = peer.login | peer.encryption
        async with Cable(peer.port) as cable, connected(peer.driver(port=cable.port, **keys)) as driver:
            cable.carried.clear()
            # Two renewals, each a request and a reply, take 4.5 s.
            await until(lambda: cable.carried.count(b"OPNF") >= 4 or not driver.connected)
            assert (await driver.read(PATIENCE))["level"].value == 12.5

    monkeypatch.setattr(session, "_SESSION_SECONDS", 3)
    asyncio.run(job())


def test_a_read_outlasts_a_slow_renewal_on_a_server_whose_clock_is_behind(peer, monkeypatch):
    def set_channel(connection, answer, *rest):
        answer.SecurityToken.CreatedAt -= timedelta(hours=3)
        original(connection, answer, *rest)

    async def job():
        keys = peer.login | peer.encryption
        async with Cable(peer.port) as cable, connected(peer.driver(port=cable.port, **keys)) as driver:
            cable.stall_after = b"OPNF"
            await until(lambda: not cable.flowing.is_set())
            # It goes out under the old token, and is answered only after the renewal.
            read = asyncio.create_task(driver.read(0.001))
            await asyncio.sleep(0.05)
            cable.flowing.set()
            assert ((await read)["level"].value, driver.connected) == (12.5, True)

    original = SecureConnection.set_channel
    monkeypatch.setattr(SecureConnection, "set_channel", set_channel)
    monkeypatch.setattr(opcua_driver, "_RENEWAL_CALL_SECONDS", PATIENCE)
    asyncio.run(job())


@pytest.mark.parametrize(
    ("policy", "mode"), [("Aes128_Sha256_RsaOaep", "Sign"), ("Aes256_Sha256_RsaPss", "SignAndEncrypt")]
)
def test_a_server_that_offers_one_other_policy_or_mode_will_do(node_opcua, policy, mode):
    async def job():
        keys = peer.login | peer.encryption
        async with Cable(peer.port) as cable, connected(peer.driver(port=cable.port, **keys)) as driver:
            await driver.connect(PATIENCE)  # resumes the session
            assert (await driver.read(PATIENCE))["level"].value == 12.5
            return cable.carried

    peer = node_opcua.serving(locked=True, policy=policy, mode=mode)
    carried = asyncio.run(job())
    assert (b"Level" in carried, b"s3cret" in carried, peer.state()["created"]) == (mode == "Sign", False, 1)
