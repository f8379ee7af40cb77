//! The `[workers]` and `[limits]` tables. `docs/limits.md` says what happens past each limit.

use std::time::Duration;

use super::section::Section;

#[derive(Clone, Copy, PartialEq)]
pub struct Workers {
    /// An unused worker stops after this long.
    pub idle: Duration,
    /// How many wikis may have running workers.
    pub max_awake: usize,
    /// How many workers may read for one wiki. It may have one more that writes.
    pub per_wiki: usize,
    /// How long a read may wait for a worker, and how long the worker may then take.
    pub timeout: Duration,
    /// The memory that each worker may use.
    pub memory_bytes: u64,
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub upload_bytes: u64,
    pub connections: usize,
    pub connections_per_client: usize,
    /// How long the server waits for a client that moves next to nothing.
    pub slow_client: Duration,
    pub registrations_per_minute: u64,
    pub sign_ins_per_minute: u64,
    pub failed_tokens_per_minute: u64,
    pub writes_per_minute: u64,
    pub semantic_searches_per_minute: u64,
}

impl Workers {
    pub(super) fn read(mut section: Section<'_>) -> Self {
        Self {
            idle: section.seconds("idle_seconds", 1..=31_536_000, 600),
            max_awake: section.number("max_awake", 1..=100_000, 100) as usize,
            per_wiki: section.number("per_wiki", 1..=64, 4) as usize,
            timeout: section.seconds("timeout_seconds", 1..=86_400, 60),
            memory_bytes: section.mib_as_bytes("memory_mib", 256..=1 << 24, 4096),
        }
    }
}

impl Limits {
    pub(super) fn read(mut section: Section<'_>) -> Self {
        let mut count = |key, default| section.number(key, 1..=1 << 30, default);
        Self {
            connections: count("connections", 10_000) as usize,
            connections_per_client: count("connections_per_client", 1000) as usize,
            registrations_per_minute: count("registrations_per_minute", 60),
            sign_ins_per_minute: count("sign_ins_per_minute", 1200),
            failed_tokens_per_minute: count("failed_tokens_per_minute", 600),
            writes_per_minute: count("writes_per_minute", 3000),
            semantic_searches_per_minute: count("semantic_searches_per_minute", 600),
            upload_bytes: section.mib_as_bytes("upload_mib", 1..=1 << 20, 1024),
            // The default is over the minute for which load balancers keep an idle connection.
            slow_client: section.seconds("slow_client_seconds", 1..=86_400, 75),
        }
    }
}
