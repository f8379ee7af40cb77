"""The two-worlds test is in Rust, and `cargo test` runs it on SQLite. This gives it the servers for
its run on PostgreSQL and S3."""

import os
import re
import subprocess

import pytest

from harness.engines import Platform
from harness.machine import ROOT


# The time is for building the Rust tests, if `tests/run` has not done so.
@pytest.mark.timeout(1200)
def test_outsiders_cannot_tell_two_wikis_apart_on_postgres_and_s3():
    own = {name: text for name, text in os.environ.items() if not name.startswith("AWS_")}
    done = subprocess.run(
        ["cargo", "test", "--locked", "--lib", "server::two_worlds"],
        cwd=ROOT,
        env=own | Platform().env() | {"TESTED_STORAGE": "shared", "WORLDS_SEEDS": "0"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"test result: ok\. [1-9]", done.stdout), "no Rust test has that name any more"
