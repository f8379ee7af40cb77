//! Counts open connections: in all, and from each client.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::Config;
use crate::metrics::METRICS;
use crate::rate::subscriber;

#[derive(Default)]
pub struct Crowd(Mutex<(usize, HashMap<IpAddr, usize>)>);

/// One connection's share of the limits.
pub struct Place(Arc<Crowd>, IpAddr);

impl Crowd {
    /// A trusted proxy speaks for many clients, so only the total holds for it.
    pub fn join(self: &Arc<Self>, peer: IpAddr, config: &Config) -> Option<Place> {
        let is_proxy = config.trusted_proxies.iter().any(|one| one.contains(&peer.to_canonical()));
        let (client, (total, by_client)) = (subscriber(peer), &mut *self.0.lock());
        let held = by_client.get(&client).copied().unwrap_or(0);
        let limits = &config.limits;
        if *total >= limits.connections || (held >= limits.connections_per_client && !is_proxy) {
            METRICS.connections_refused.inc();
            return None;
        }
        *total += 1;
        by_client.insert(client, held + 1);
        METRICS.connections.inc();
        Some(Place(self.clone(), client))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let (total, by_client) = &mut *self.0.0.lock();
        *total -= 1;
        if let Some(held @ 2..) = by_client.remove(&self.1) {
            by_client.insert(self.1, held - 1);
        }
        METRICS.connections.dec();
    }
}
