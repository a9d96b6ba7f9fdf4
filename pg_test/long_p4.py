"""The switch's programs under the p4lang project's compiler and behavioural model, if PATH has them."""

import os
import shutil
import struct
import subprocess
from contextlib import contextmanager

import pytest

from pg_test.database import wait_until
from pg_test.test_switch import EACH_PRUNER, VISITS
from scripts.examples import run_example

COMPILER, MODEL = "p4c-bm2-ss", "simple_switch"
pytestmark = [
    pytest.mark.skipif(
        not (shutil.which(COMPILER) and shutil.which(MODEL)),
        reason=f"it did not run: PATH lacks {COMPILER} or {MODEL}",
    ),
    pytest.mark.timeout(1200),
]
PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
# The model drops what its queue of 64 cannot hold, so a packet that no pruner claims marks the end of each burst.
BURST, MARK = 48, bytes(20)


def compiled(source):
    result = subprocess.run(
        [COMPILER, source, "-o", source.with_suffix(".json")], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return source.with_suffix(".json")


def records(packets):
    return b"".join(struct.pack("<4I", 0, 0, len(it), len(it)) + it for it in packets)


def packets_in(capture):
    at, packets = len(PCAP_HEADER), []
    while at < len(capture):
        (length,) = struct.unpack_from("<I", capture, at + 8)
        packets.append(capture[at + 16 : at + 16 + length])
        at += 16 + length
    return packets


@contextmanager
def model(program, directory):
    """The pipe into its port 0. It is given files only, and no control port is used."""
    os.mkfifo(directory / "workers_in.pcap")
    (directory / "master_in.pcap").write_bytes(PCAP_HEADER)
    with (directory / "workers_in.pcap").open("r+b", buffering=0) as pipe:
        pipe.write(PCAP_HEADER)
        process = subprocess.Popen(
            [MODEL, "--use-files", "0", "-i", "0@workers", "-i", "1@master", program], cwd=directory
        )
        try:
            yield pipe
        finally:
            process.kill()
            process.wait()


def forwarded(program, packets, directory):
    capture = directory / "master_out.pcap"
    with model(program, directory) as pipe:
        for first in range(0, len(packets), BURST):
            mark = MARK + struct.pack(">I", first)
            pipe.write(records([*packets[first : first + BURST], mark]))
            wait_until(
                lambda mark=mark: capture.exists() and capture.read_bytes().endswith(mark),
                "the burst is through",
            )
    return [packet for packet in packets_in(capture.read_bytes()) if not packet.startswith(MARK)]


def test_the_model_forwards_what_the_interpreter_does(tmp_path):
    run_example("offload-switch", "p4_cases", str(tmp_path))
    sources = sorted(tmp_path.glob("*.p4"))
    assert len(sources) >= 7
    for source in sources:
        lines = [
            list(map(bytes.fromhex, line.split()))
            for line in source.with_suffix(".packets").read_text().splitlines()
        ]
        expected = [packet for line in lines for packet in line[1:]]
        assert 0 < len(expected) < len(lines) == 10_000, source.stem
        source.with_suffix("").mkdir()
        assert (
            forwarded(compiled(source), [line[0] for line in lines], source.with_suffix(""))
            == expected
        ), source.stem
        print(f"{source.stem}: both forward the same {len(expected)} of {len(lines)} packets")


def test_the_program_of_each_query_compiles(session, tmp_path):
    session.run(VISITS)
    for sql in EACH_PRUNER.values():
        (tmp_path / "query.p4").write_text(
            session.value(f"SELECT offload.switch_program($${sql}$$)")
        )
        compiled(tmp_path / "query.p4")
