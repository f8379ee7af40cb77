"""The store's tests are in Rust, and `cargo test` runs them on SQLite. This gives them the servers
for their run on PostgreSQL and S3."""

from harness.rust_tests import assert_pass_on_postgres_and_s3, may_build_rust_tests


@may_build_rust_tests
def test_the_store_keeps_its_promises_on_postgres_and_s3():
    assert_pass_on_postgres_and_s3("store::tests")
