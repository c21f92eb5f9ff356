"""Feeds the serial parser damaged streams, under a cap on memory and processor time: python -m tests.links.line_fuzz"""

import random
import resource

from drivers.line import MAX_LINE_BYTES, Frame, LineSplitter, checksum, decode, encode, number

_NASTY = [b"\n", b"\r", b"*", b" ", b"=", b"\0", b"\xff", b"9" * 300, b" a" * 110, b"1e", b"-", b"."]


def damaged(dice, line):
    line = bytearray(line)
    for _ in range(dice.randint(1, 4)):
        place = dice.randrange(len(line) + 1)
        line[place : place + dice.choice([0, 1, 5])] = dice.choice([b"", dice.randbytes(1), dice.choice(_NASTY)])
    return bytes(line)


def sealed(body):
    """With a right checksum, so that the damage gets past it."""
    return b"\n%s*%04X\n" % (body, checksum(body))


def main():
    resource.setrlimit(resource.RLIMIT_AS, (128 << 20,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (30,) * 2)
    dice, lines, accepted = random.Random(0), LineSplitter(), 0
    for count in range(10_000):
        whole = encode(Frame(f"{count:x}", "ok", {"level": repr(dice.uniform(-1, 90)), "upper": "nan"}))
        for line in lines.feed(damaged(dice, whole) + sealed(damaged(dice, whole[1:-6]))):
            if frame := decode(line):
                accepted += 1
                assert int(line[-4:], 16) == checksum(line[:-5])
                assert all(isinstance(number(text), float) for text in frame.fields.values())
    for _ in range(160):  # more than the cap, and no line end in it
        assert lines.feed(b"x" * (1 << 20)) == []
    assert len(lines.pending) <= MAX_LINE_BYTES + 1
    print(accepted)


if __name__ == "__main__":
    main()
