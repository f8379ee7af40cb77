//! Name look-ups, by the system's DNS servers or by `outbound.dns_server`.
//!
//! `getaddrinfo` is not used: each slow name would hold one of the threads that the database needs.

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
    /// The server to ask, if not the system's.
    server: Option<SocketAddr>,
    /// The resolver is made on first use, so that a machine with no DNS settings still starts.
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
        let found = self.resolver().await?.lookup_ip(name).await?;
        Ok(found.iter().collect())
    }

    /// Returns the TXT records of `name`. A name that has none is not an error.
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
        self.resolver.get_or_try_init(async || make_resolver(self.server)).await
    }
}

fn make_resolver(server: Option<SocketAddr>) -> Result<TokioResolver> {
    let mut builder = match server {
        None => Resolver::builder_tokio()?,
        Some(server) => {
            let mut name_server = NameServerConfig::udp_and_tcp(server.ip());
            for connection in &mut name_server.connections {
                connection.port = server.port();
            }
            let config = ResolverConfig::from_name_servers(vec![name_server]);
            Resolver::builder_with_config(config, TokioRuntimeProvider::default())
        }
    };
    let options = builder.options_mut();
    options.timeout = Duration::from_secs(3);
    options.attempts = 1;
    // Nothing is cached, because these records must prove who holds a name at this moment.
    options.cache_size = 0;
    Ok(builder.build()?)
}
