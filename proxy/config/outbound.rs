//! The `[outbound]` table: the settings for requests that the gateway makes.

use std::net::SocketAddr;

use ipnet::IpNet;

use super::Roots;
use super::addresses::{network, socket_address};
use super::section::Section;

#[derive(Default)]
pub struct Outbound {
    /// The certificates that are trusted beside the system's roots.
    pub roots: Roots,
    /// The private networks that a URL from a user may reach.
    pub allow: Vec<IpNet>,
    /// The DNS server for URLs from users and for TXT records, if not the system's.
    pub dns_server: Option<SocketAddr>,
}

impl Outbound {
    pub(super) fn read(mut section: Section<'_>) -> Self {
        Self {
            roots: section.roots("ca_file"),
            allow: section.list_with("allow", network),
            dns_server: section.parsed_with("dns_server", socket_address),
        }
    }
}
