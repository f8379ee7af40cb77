//! Limits how many things, such as connections, are held at one time: in all, and by each client.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use super::client_network;

#[derive(Default)]
pub struct ConcurrencyLimit {
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    total: usize,
    /// A client who holds no slot has no entry.
    by_client: HashMap<IpAddr, usize>,
}

/// One place under a limit. It is given back when it is dropped.
pub struct Slot {
    limit: Arc<ConcurrencyLimit>,
    client: IpAddr,
}

/// How many slots may be taken at once.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub total: usize,
    pub per_client: usize,
}

impl ConcurrencyLimit {
    /// Takes a slot for the client at `address`, or returns `None` if there is no room.
    pub fn acquire(self: &Arc<Self>, address: IpAddr, capacity: Capacity) -> Option<Slot> {
        let client = client_network(address);
        let mut counts = self.counts.lock();
        let held = counts.by_client.get(&client).copied().unwrap_or(0);
        if counts.total >= capacity.total || held >= capacity.per_client {
            return None;
        }
        counts.total += 1;
        counts.by_client.insert(client, held + 1);
        Some(Slot { limit: self.clone(), client })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut counts = self.limit.counts.lock();
        counts.total -= 1;
        let held = counts.by_client.remove(&self.client).unwrap_or(0);
        if held > 1 {
            counts.by_client.insert(self.client, held - 1);
        }
    }
}
