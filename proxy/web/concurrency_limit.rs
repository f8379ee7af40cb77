//! Counts what is held at one time, such as connections: in all, and by each client.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use super::subscriber;

#[derive(Default)]
pub struct ConcurrencyLimit(Mutex<(usize, HashMap<IpAddr, usize>)>);

/// It is given back when dropped.
pub struct Slot(Arc<ConcurrencyLimit>, IpAddr);

impl ConcurrencyLimit {
    pub fn acquire(
        self: &Arc<Self>,
        address: IpAddr,
        (in_all, each): (usize, usize),
    ) -> Option<Slot> {
        let (client, (total, by_client)) = (subscriber(address), &mut *self.0.lock());
        let held = by_client.get(&client).copied().unwrap_or(0);
        (*total < in_all && held < each).then(|| {
            *total += 1;
            by_client.insert(client, held + 1);
            Slot(self.clone(), client)
        })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let (total, by_client) = &mut *self.0.0.lock();
        *total -= 1;
        if let Some(held @ 2..) = by_client.remove(&self.1) {
            by_client.insert(self.1, held - 1);
        }
    }
}
