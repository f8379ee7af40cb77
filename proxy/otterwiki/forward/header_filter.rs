//! Removes the headers that must not cross the gateway, in either direction.

use http::header::CONNECTION;
use http::{HeaderMap, HeaderName};

use crate::otterwiki::header_lists::list_items;

/// Removes the headers that concern one connection only, and those whose name is not allowed.
pub fn keep_only(headers: &mut HeaderMap, is_allowed: impl Fn(&str) -> bool) {
    // `Connection` can name more headers that are for this hop alone. Its usual value names none.
    let names_others = headers.get_all(CONNECTION).iter().any(|value| value != "keep-alive");
    let is_named_by_connection = |name: &str| {
        names_others
            && list_items(headers, CONNECTION).any(|named| named.eq_ignore_ascii_case(name))
    };
    let is_unwanted =
        |name: &str| is_hop_by_hop(name) || is_named_by_connection(name) || !is_allowed(name);
    let unwanted: Vec<HeaderName> =
        headers.keys().filter(|name| is_unwanted(name.as_str())).cloned().collect();
    for name in unwanted {
        headers.remove(name);
    }
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(name, "connection" | "keep-alive" | "te" | "trailer" | "transfer-encoding")
        || matches!(name, "upgrade" | "http2-settings")
        || name.starts_with("proxy")
}
