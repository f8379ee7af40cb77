//! The clock and the crashes of a gateway that runs inside a test.
//!
//! Several tests run at once in one process, so a simulation holds only on the threads that have
//! entered it. Any other thread has the system's time, and never crashes.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::clock::Time;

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
pub struct Simulation(Arc<Mutex<State>>);

struct State {
    now: Time,
    crash_at: Option<Moment>,
}

/// Gives the thread its earlier simulation back when it is dropped.
pub struct Entered(Option<Simulation>);

impl Simulation {
    /// Its clock stands still until `advance` moves it.
    pub fn starting_at(now: Time) -> Self {
        Self(Arc::new(Mutex::new(State { now, crash_at: None })))
    }

    /// The simulation that this thread has entered.
    pub fn current() -> Option<Self> {
        CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
    }

    pub fn enter(&self) -> Entered {
        Entered(CURRENT.replace(Some(self.clone())))
    }

    pub fn now(&self) -> Time {
        self.0.lock().now
    }

    pub fn advance(&self, span: Duration) {
        let mut state = self.0.lock();
        state.now = state.now + span;
    }

    /// Makes the next write that reaches `moment` fail there.
    pub fn arm_crash(&self, moment: Moment) {
        self.0.lock().crash_at = Some(moment);
    }

    /// Returns whether a crash was still armed, because no write had reached its moment.
    pub fn disarm_crash(&self) -> bool {
        self.0.lock().crash_at.take().is_some()
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
    }
}

/// Fails once if a crash is armed for `moment`, so that nothing after the call runs.
pub fn crash_point(moment: Moment) -> anyhow::Result<()> {
    let Some(simulation) = Simulation::current() else { return Ok(()) };
    let crash = simulation.0.lock().crash_at.take_if(|armed| *armed == moment);
    anyhow::ensure!(crash.is_none(), "a test made the gateway crash at {moment:?}");
    Ok(())
}
