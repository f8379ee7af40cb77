//! Lends running gateways to tests, since starting one takes far longer than most tests do.
//!
//! A gateway is lent to one test at a time, so the test may move its clock and disable its users.

use std::ops::Deref;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use parking_lot::Mutex;

use super::people::EVERYONE;
use super::{Settings, TestGateway};
use crate::base::clock::MINUTE;

static IDLE: Mutex<Vec<PooledGateway>> = Mutex::new(Vec::new());

struct PooledGateway {
    gateway: TestGateway,
    _cleaner: Child,
}

/// A gateway that goes back to the pool when it is dropped, with the wikis that were made in it.
pub struct BorrowedGateway(Option<PooledGateway>);

impl BorrowedGateway {
    /// Takes an idle gateway, or starts one if there is none.
    pub(super) fn take() -> Self {
        let idle = IDLE.lock().pop();
        let pooled = idle.unwrap_or_else(PooledGateway::start);
        // Whatever the last test did must lie in the past.
        pooled.gateway.advance_clock(MINUTE);
        Self(Some(pooled))
    }
}

impl Deref for BorrowedGateway {
    type Target = TestGateway;

    fn deref(&self) -> &TestGateway {
        &self.0.as_ref().unwrap().gateway
    }
}

impl Drop for BorrowedGateway {
    fn drop(&mut self) {
        // A test that fails may have left its gateway in any state, so that one is stopped.
        if !std::thread::panicking() {
            IDLE.lock().push(self.0.take().unwrap());
        }
    }
}

impl PooledGateway {
    fn start() -> Self {
        let people = EVERYONE.map(String::from).into();
        let gateway = TestGateway::start(&Settings { people, ..Settings::default() });
        Self { _cleaner: remove_at_exit(gateway.folder.path()), gateway }
    }
}

/// A static is never dropped, so another process has to remove an idle gateway's folder. It waits
/// for the end of its input, which comes when this process exits.
fn remove_at_exit(folder: &Path) -> Child {
    Command::new("sh")
        .args(["-c", r#"read -r line; rm -rf -- "$0""#])
        .arg(folder)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        // Ctrl-C must end only the tests.
        .process_group(0)
        .spawn()
        .unwrap()
}
