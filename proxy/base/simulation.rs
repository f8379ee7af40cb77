//! The clock and the crashes of a gateway that runs inside a test.
//!
//! Several tests run at once in one process, so a simulation holds only on the threads that have
//! entered it. Any other thread has the system's time, and never crashes.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::clock::Time;
use super::clock::test_clock::{self, TestClock};

thread_local! {
    static CURRENT: RefCell<Option<Simulation>> = const { RefCell::new(None) };
}

/// A point in a write at which a test can make the gateway stop.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    BeforeCommit,
    AfterCommit,
}

#[derive(Clone)]
pub struct Simulation {
    clock: TestClock,
    crash_at: Arc<Mutex<Option<Moment>>>,
}

/// Gives the thread its earlier simulation back when it is dropped.
pub struct Entered {
    earlier: Option<Simulation>,
}

impl Simulation {
    /// The simulation's clock stands still until `advance` moves it.
    pub fn starting_at(now: Time) -> Self {
        Self { clock: Arc::new(Mutex::new(now)), crash_at: Arc::default() }
    }

    /// Returns the simulation that this thread has entered.
    pub fn current() -> Option<Self> {
        CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
    }

    pub fn enter(&self) -> Entered {
        Entered { earlier: replace_current(Some(self.clone())) }
    }

    pub fn now(&self) -> Time {
        *self.clock.lock()
    }

    pub fn advance(&self, span: Duration) {
        let mut now = self.clock.lock();
        *now = *now + span;
    }

    /// Makes the next write that reaches `moment` fail there.
    pub fn arm_crash(&self, moment: Moment) {
        *self.crash_at.lock() = Some(moment);
    }

    /// Returns whether a crash was still armed, because no write had reached its moment.
    pub fn disarm_crash(&self) -> bool {
        self.crash_at.lock().take().is_some()
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        replace_current(self.earlier.take());
    }
}

/// Gives this thread a simulation and its clock, and returns the simulation that it had.
fn replace_current(simulation: Option<Simulation>) -> Option<Simulation> {
    test_clock::set(simulation.as_ref().map(|simulation| simulation.clock.clone()));
    CURRENT.replace(simulation)
}

/// Fails once if a crash is armed for `moment`, so that nothing after the call runs.
pub fn crash_point(moment: Moment) -> anyhow::Result<()> {
    let Some(simulation) = Simulation::current() else { return Ok(()) };
    let crash = simulation.crash_at.lock().take_if(|armed| *armed == moment);
    anyhow::ensure!(crash.is_none(), "a test made the gateway crash at {moment:?}");
    Ok(())
}
