//! Parses the addresses, networks and URLs that several tables of the config have.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use url::Url;

use crate::base::names::{Invalid, PublicUrl};

/// Parses an IP address with a port. `localhost` may stand for 127.0.0.1.
pub(super) fn socket_address(text: &str) -> Result<SocketAddr, Invalid> {
    let numeric = text.trim().to_ascii_lowercase().replace("localhost:", "127.0.0.1:");
    numeric.parse().map_err(|_| {
        Invalid(format!("{text:?} is not an address and port; write it like 127.0.0.1:8080"))
    })
}

/// Parses a network, or a single address as the network that has only that address.
pub(super) fn network(text: &str) -> Result<IpNet, Invalid> {
    if let Ok(address) = text.parse::<IpAddr>() {
        return Ok(address.into());
    }
    text.parse().map_err(|_| {
        Invalid(format!(
            "{text:?} is not an address or network; write it like 127.0.0.1 or ::1/128"
        ))
    })
}

/// Parses the URL of a server that is trusted with secrets, or with saying who someone is. It must
/// use HTTPS or be on this machine, and must have no password.
pub fn server_url(text: &str) -> Result<Url, Invalid> {
    if let Ok(url) = text.parse::<Url>()
        && url.password().is_none()
        && let Ok(origin) = url.origin().ascii_serialization().parse::<PublicUrl>()
        && (origin.is_https() || origin.is_local())
    {
        return Ok(url);
    }
    Err(Invalid("must be an https:// URL, or http:// on localhost".into()))
}

/// Whether `url` is an `http:` or `https:` URL.
pub(super) fn is_web_url(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
}

/// Whether `host` is `localhost` or a loopback address.
pub(super) fn is_this_machine(host: &str) -> bool {
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}
