import os
import subprocess

from tests.sites import DERGATE, write_site


def test_output_to_a_reader_that_has_left_ends_quietly(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("time,frequency\n0,49.9\n1,49.8\n")
    command = [DERGATE, "replay", write_site(tmp_path), trace, "--out", "/dev/stdout"]
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, timeout=30)
    assert (done.returncode, done.stderr) == (1, b"")
