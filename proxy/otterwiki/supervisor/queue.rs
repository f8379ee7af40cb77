//! The order in which reads get a wiki's workers.
//!
//! A read waits first behind those of its own sender, then behind those from its address, and last
//! in the wiki's own queue. So no sender and no address can take every worker, or fill the wiki's
//! queue.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Error;
use crate::base::names::UserId;
use crate::web::client_network;

const MAX_QUEUE_LENGTH: usize = 384;
const MAX_EXPECTED_WAIT: Duration = Duration::from_secs(10);

/// Names one of a wiki's queues.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum QueueKey {
    User(UserId),
    Anonymous(IpAddr),
    Address(IpAddr),
    Wiki,
}

impl QueueKey {
    pub fn of_sender(user: Option<UserId>, address: IpAddr) -> Self {
        match user {
            Some(user) => Self::User(user),
            None => Self::Anonymous(client_network(address)),
        }
    }

    pub fn of_address(address: IpAddr) -> Self {
        Self::Address(client_network(address))
    }
}

/// The queues of one wiki. A queue exists only while a read is in it.
pub struct ReadQueues {
    workers_per_address: usize,
    workers_per_sender: usize,
    by_key: Mutex<HashMap<QueueKey, Queue>>,
}

struct Queue {
    workers: Arc<Semaphore>,
    /// The number of reads that are waiting or are being served.
    length: usize,
    /// A moving mean of how long each read is served for.
    mean_service_time: Duration,
}

/// A read's place in one queue. It is given up when dropped.
pub struct Ticket {
    queues: Arc<ReadQueues>,
    key: QueueKey,
    /// This is `None` while the read waits.
    service: Option<Service>,
}

struct Service {
    _permit: OwnedSemaphorePermit,
    started: Instant,
}

impl ReadQueues {
    /// An address may use one worker fewer than the wiki has, and a sender one fewer than that. But
    /// where a wiki may have two workers, anyone may use two, so that one slow page does not hold
    /// up their next.
    pub fn new(workers_per_wiki: usize) -> Self {
        let minimum = workers_per_wiki.min(2);
        let workers_per_address = (workers_per_wiki - 1).max(minimum);
        let workers_per_sender = (workers_per_address - 1).max(minimum);
        Self { workers_per_address, workers_per_sender, by_key: Mutex::default() }
    }

    /// Returns how many reads of a queue are served at a time.
    pub fn concurrency(&self, key: QueueKey) -> usize {
        match key {
            QueueKey::User(_) | QueueKey::Anonymous(_) => self.workers_per_sender,
            QueueKey::Address(_) => self.workers_per_address,
            QueueKey::Wiki => self.workers_per_address + 1,
        }
    }

    /// Waits in a queue. A read that would wait too long is turned away at once.
    pub async fn join(self: &Arc<Self>, key: QueueKey) -> Result<Ticket, Error> {
        let workers = self.enqueue(key)?;
        // The ticket exists before the wait, so that a read that gives up leaves the queue.
        let mut ticket = Ticket { queues: self.clone(), key, service: None };
        let permit = workers.acquire_owned().await.map_err(anyhow::Error::from)?;
        ticket.service = Some(Service { _permit: permit, started: Instant::now() });
        Ok(ticket)
    }

    /// Counts a read into a queue, and returns the semaphore on which it is to wait.
    fn enqueue(&self, key: QueueKey) -> Result<Arc<Semaphore>, Error> {
        let concurrency = self.concurrency(key);
        let mut queues = self.by_key.lock();
        let queue = queues.entry(key).or_insert_with(|| Queue {
            workers: Arc::new(Semaphore::new(concurrency)),
            length: 0,
            mean_service_time: Duration::ZERO,
        });
        let rounds_ahead = queue.length.saturating_sub(concurrency) / concurrency;
        let expected_wait = queue.mean_service_time * rounds_ahead as u32;
        if queue.length >= MAX_QUEUE_LENGTH || expected_wait > MAX_EXPECTED_WAIT {
            return Err(Error::Busy);
        }
        queue.length += 1;
        Ok(queue.workers.clone())
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut queues = self.queues.by_key.lock();
        let Some(queue) = queues.get_mut(&self.key) else { return };
        if let Some(service) = &self.service {
            queue.mean_service_time = (queue.mean_service_time * 7 + service.started.elapsed()) / 8;
        }
        queue.length -= 1;
        if queue.length == 0 {
            queues.remove(&self.key);
        }
    }
}
