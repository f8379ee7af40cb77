//! The `[workers]` and `[limits]` tables.

use std::time::Duration;

use super::section::Section;

#[derive(Clone, Copy, PartialEq)]
pub struct Workers {
    pub idle: Duration,
    pub max_awake: usize,
    pub per_wiki: usize,
    pub timeout: Duration,
    pub memory_bytes: u64,
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub upload_bytes: u64,
    pub connections: usize,
    pub connections_per_client: usize,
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
            idle: Duration::from_secs(section.number("idle_seconds", 1..=31_536_000, 600)),
            max_awake: section.number("max_awake", 1..=100_000, 100) as usize,
            per_wiki: section.number("per_wiki", 1..=64, 4) as usize,
            timeout: Duration::from_secs(section.number("timeout_seconds", 1..=86_400, 60)),
            memory_bytes: section.number("memory_mib", 256..=1 << 24, 4096) << 20,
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
            upload_bytes: section.number("upload_mib", 1..=1 << 20, 1024) << 20,
            // Longer than the minute for which balancers keep an idle connection.
            slow_client: Duration::from_secs(section.number("slow_client_seconds", 1..=86_400, 75)),
        }
    }
}
