"""The two-worlds test is in Rust, and `cargo test` runs it on SQLite. This gives it the servers for
its run on PostgreSQL and S3."""

from harness.rust_tests import assert_pass_on_postgres_and_s3, may_build_rust_tests


@may_build_rust_tests
def test_outsiders_cannot_tell_two_wikis_apart_on_postgres_and_s3():
    assert_pass_on_postgres_and_s3("server::two_worlds", WORLDS_SEEDS="0")
