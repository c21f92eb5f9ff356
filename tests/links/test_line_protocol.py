import re
import subprocess
import sys

from hypothesis import given
from hypothesis import strategies as st

from drivers.line import KEY, MAX_FIELDS, MAX_LINE_BYTES, Frame, LineSplitter, checksum, decode, encode, number
from tests.links.line_fuzz import sealed
from tests.support import ROOT

values = st.dictionaries(
    st.from_regex(KEY, fullmatch=True), st.floats(allow_nan=False, allow_infinity=False), max_size=4
)
REPLY = encode(Frame("0000002a", "ok", {"level": "12.345"}))


def frames(*pieces):
    lines = LineSplitter()
    return [frame for piece in pieces for frame in map(decode, lines.feed(piece)) if frame]


def test_the_checksum_has_the_published_check_value():
    assert checksum(b"123456789") == 0x29B1


@given(values, st.binary(), st.integers(0, 300))
def test_numbers_arrive_exactly_after_any_rubbish_and_however_the_stream_is_cut(sent, rubbish, cut):
    stream = rubbish + encode(Frame("7", "ok", {key: repr(value) for key, value in sent.items()}))
    (frame,) = frames(stream[:cut], stream[cut:])
    assert {key: number(text) for key, text in frame.fields.items()} == sent


def test_the_longest_request_fits_a_line():
    fields = {str(i) * 24: repr(-2.2250738585072014e-308) for i in range(MAX_FIELDS)}
    assert frames(encode(Frame("ffffffff", "set", fields)))[0].fields == fields


def test_no_lost_or_changed_byte_gives_another_reading():
    for place in range(len(REPLY)):
        for other in [b"", *(bytes([byte]) for byte in range(256))]:
            assert frames(REPLY[:place] + other + REPLY[place + 1 :]) in ([], frames(REPLY))


def test_an_overlong_line_or_a_repeated_key_is_rejected():
    longest = sealed(b"1 ok a=".ljust(MAX_LINE_BYTES - 5, b"0"))
    assert frames(longest)
    assert not frames(longest[:-1], b"0\n")
    assert not frames(sealed(b"1 ok a=1 a=2"))


def test_the_documented_exchange_is_valid():
    lines = re.findall(r"^(?:host|board) +(.+)$", (ROOT / "docs/serial-protocol.md").read_text(), re.MULTILINE)
    assert len(lines) == 8
    assert all(decode(line.encode()) for line in lines)


def test_fuzzing_stays_within_its_memory_and_time():
    done = subprocess.run([sys.executable, "-m", "tests.links.line_fuzz"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 1000
