//! The order in which reads get a wiki's workers. Each waits first behind those of its own sender,
//! then behind those from its address, so that neither can take every worker or fill the wiki's
//! own queue.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Error;
use crate::base::names::UserId;
use crate::web::subscriber;

const MOST_WAITING: usize = 384;
const LONGEST_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Line {
    User(UserId),
    Anonymous(IpAddr),
    Address(IpAddr),
    Wiki,
}

impl Line {
    /// The two that come before the wiki's.
    pub fn of(user: Option<UserId>, address: IpAddr) -> [Self; 2] {
        let address = subscriber(address);
        [user.map_or(Self::Anonymous(address), Self::User), Self::Address(address)]
    }
}

pub struct Queue {
    for_an_address: usize,
    for_a_sender: usize,
    lines: Mutex<HashMap<Line, State>>,
}

struct State {
    workers: Arc<Semaphore>,
    /// Those that wait, and those that are being served.
    members: usize,
    /// A moving mean of how long each is served for.
    usual_time: Duration,
}

/// A request's membership of one line. It is given up when dropped.
pub struct Ticket {
    queue: Arc<Queue>,
    line: Line,
    served: Option<(OwnedSemaphorePermit, Instant)>,
}

impl Queue {
    /// Anyone may use two workers, where a wiki may have two, so that one slow page does not hold
    /// up their next.
    pub fn new(per_wiki: usize) -> Self {
        let less_one = |count: usize| (count - 1).max(per_wiki.min(2));
        let for_an_address = less_one(per_wiki);
        Self { for_an_address, for_a_sender: less_one(for_an_address), lines: Mutex::default() }
    }

    /// How many of the line are served at a time.
    pub fn width(&self, line: Line) -> usize {
        match line {
            Line::User(_) | Line::Anonymous(_) => self.for_a_sender,
            Line::Address(_) => self.for_an_address,
            Line::Wiki => self.for_an_address + 1,
        }
    }

    /// A request that would wait too long is turned away at once.
    pub async fn join(self: &Arc<Self>, line: Line) -> Result<Ticket, Error> {
        let width = self.width(line);
        let workers = {
            let mut lines = self.lines.lock();
            let state = lines.entry(line).or_insert_with(|| State {
                workers: Arc::new(Semaphore::new(width)),
                members: 0,
                usual_time: Duration::ZERO,
            });
            let rounds = state.members.saturating_sub(width) / width;
            if state.members >= MOST_WAITING || state.usual_time * rounds as u32 > LONGEST_WAIT {
                return Err(Error::Busy);
            }
            state.members += 1;
            state.workers.clone()
        };
        let mut ticket = Ticket { queue: self.clone(), line, served: None };
        let turn = workers.acquire_owned().await.map_err(anyhow::Error::from)?;
        ticket.served = Some((turn, Instant::now()));
        Ok(ticket)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut lines = self.queue.lines.lock();
        let Some(state) = lines.get_mut(&self.line) else { return };
        if let Some((_, since)) = self.served {
            state.usual_time = (state.usual_time * 7 + since.elapsed()) / 8;
        }
        state.members -= 1;
        if state.members == 0 {
            lines.remove(&self.line);
        }
    }
}
