//! Name look-ups, by the system's DNS servers or by `outbound.dns_server`.
//!
//! Not by `getaddrinfo`: each slow name would hold one of the threads that the database needs.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use hickory_resolver::{Resolver, TokioResolver};
use tokio::sync::OnceCell;

#[derive(Clone)]
pub struct Dns {
    server: Option<SocketAddr>,
    /// Made on first use, so that a machine with no resolver still starts.
    resolver: Arc<OnceCell<TokioResolver>>,
}

impl Dns {
    pub fn new(server: Option<SocketAddr>) -> Self {
        Self { server, resolver: Arc::default() }
    }

    pub async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>> {
        // Not every system knows that these are loopback names (RFC 6761).
        if name == "localhost" || name.ends_with(".localhost") {
            return Ok(vec![Ipv4Addr::LOCALHOST.into()]);
        }
        Ok(self.resolver().await?.lookup_ip(name).await?.iter().collect())
    }

    pub async fn texts(&self, name: &str) -> Result<Vec<String>> {
        let found = match self.resolver().await?.txt_lookup(format!("{name}.")).await {
            Err(error) if error.is_no_records_found() => return Ok(Vec::new()),
            found => found?,
        };
        let texts = found.answers().iter().filter_map(|record| match &record.data {
            RData::TXT(text) => Some(String::from_utf8_lossy(&text.txt_data.concat()).into_owned()),
            _ => None,
        });
        Ok(texts.collect())
    }

    async fn resolver(&self) -> Result<&TokioResolver> {
        let make = async || {
            let mut builder = match self.server {
                None => Resolver::builder_tokio()?,
                Some(server) => {
                    let mut only = NameServerConfig::udp_and_tcp(server.ip());
                    only.connections
                        .iter_mut()
                        .for_each(|connection| connection.port = server.port());
                    let config = ResolverConfig::from_name_servers(vec![only]);
                    Resolver::builder_with_config(config, TokioRuntimeProvider::default())
                }
            };
            let options = builder.options_mut();
            (options.timeout, options.attempts) = (Duration::from_secs(3), 1);
            // These records prove who holds a name now.
            options.cache_size = 0;
            Ok(builder.build()?)
        };
        self.resolver.get_or_try_init(make).await
    }
}
