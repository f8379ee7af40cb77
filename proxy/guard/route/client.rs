//! Finds the client behind a connection. Forwarding headers count only from `trusted_proxies`.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use ipnet::IpNet;

#[derive(Clone)]
pub struct Client {
    pub address: IpAddr,
    /// Whether any header says that a proxy passed the request on.
    pub through_proxy: bool,
    /// Whether the connection comes from one of `trusted_proxies`.
    pub proxy_is_trusted: bool,
    /// The host that the client asked for, if a trusted proxy says so.
    pub forwarded_host: Option<String>,
}

impl Client {
    /// Whether a header is one by which proxies speak for a client.
    pub fn is_proxy_header(name: &str) -> bool {
        name.starts_with("x-forwarded")
            || matches!(name, "forwarded" | "via" | "x-real-ip" | "x-client-ip" | "true-client-ip")
            || name == "cf-connecting-ip"
    }

    pub fn of(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> Self {
        let is_trusted = |address: IpAddr| trusted.iter().any(|network| network.contains(&address));
        let mut client = Self {
            address: peer.to_canonical(),
            through_proxy: headers.keys().any(|name| Self::is_proxy_header(name.as_str())),
            proxy_is_trusted: is_trusted(peer.to_canonical()),
            forwarded_host: None,
        };
        if !(client.through_proxy && client.proxy_is_trusted) {
            return client;
        }
        let Forwarding { hops, hosts } = Forwarding::of(headers);
        client.forwarded_host =
            hosts.last().filter(|host| !host.is_empty()).map(|host| host.to_string());
        // Each trusted hop vouches for the one before it. The client may have made up whatever is
        // further left.
        for address in hops.into_iter().rev().map_while(hop_address) {
            client.address = address;
            if !is_trusted(address) {
                break;
            }
        }
        client
    }
}

/// What the forwarding headers say, from the client's end to the last proxy.
struct Forwarding<'a> {
    hops: Vec<&'a str>,
    hosts: Vec<&'a str>,
}

impl<'a> Forwarding<'a> {
    /// Reads either `X-Forwarded-*` or `Forwarded`. A proxy that writes one family of headers
    /// passes the other on as the client wrote it, so the two are never mixed.
    fn of(headers: &'a HeaderMap) -> Self {
        if headers.contains_key("x-forwarded-for") || !headers.contains_key("forwarded") {
            Self {
                hops: list_items(headers, "x-forwarded-for"),
                hosts: list_items(headers, "x-forwarded-host"),
            }
        } else {
            Self {
                hops: forwarded_parameters(headers, "for"),
                hosts: forwarded_parameters(headers, "host"),
            }
        }
    }
}

/// Returns the comma-separated items of every header called `name`.
fn list_items<'a>(headers: &'a HeaderMap, name: &str) -> Vec<&'a str> {
    let values =
        headers.get_all(name).iter().flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
    values.map(|item| str::from_utf8(item).unwrap_or_default().trim()).collect()
}

/// Returns the parameter `name` of each element of `Forwarded`, empty where an element lacks it.
fn forwarded_parameters<'a>(headers: &'a HeaderMap, name: &str) -> Vec<&'a str> {
    let of_element = |element: &'a str| {
        let mut pairs = element.split(';').filter_map(|pair| pair.split_once('='));
        let found = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name));
        found.map_or("", |(_, value)| value.trim().trim_matches('"'))
    };
    list_items(headers, "forwarded").into_iter().map(of_element).collect()
}

/// Parses an IP address that may be in brackets, or have a port.
fn hop_address(text: &str) -> Option<IpAddr> {
    let address = match text.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address,
        Err(_) => text.parse::<SocketAddr>().ok()?.ip(),
    };
    Some(address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_is_the_first_hop_that_is_not_a_trusted_proxy() {
        let trusted = ["127.0.0.1/32".parse().unwrap()];
        for (peer, name, value, expected) in [
            ("127.0.0.9", "x-forwarded-for", "192.0.2.1", "127.0.0.9"),
            ("127.0.0.1", "x-forwarded-for", "192.0.2.1", "192.0.2.1"),
            ("::ffff:127.0.0.1", "x-forwarded-for", "192.0.2.1:80", "192.0.2.1"),
            ("127.0.0.1", "x-forwarded-for", "192.0.2.66, 192.0.2.1, 127.0.0.1", "192.0.2.1"),
            ("127.0.0.1", "x-forwarded-for", "192.0.2.66, unknown", "127.0.0.1"),
            (
                "127.0.0.1",
                "forwarded",
                "for=192.0.2.66, For=\"[2001:db8::1]:9\";by=x",
                "2001:db8::1",
            ),
            ("127.0.0.1", "x-real-ip", "192.0.2.66", "127.0.0.1"),
        ] {
            let headers = HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
            let client = Client::of(peer.parse().unwrap(), &headers, &trusted);
            assert_eq!(client.address.to_string(), expected, "{peer} {value}");
        }
    }
}
