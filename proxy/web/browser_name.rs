//! Turns a `User-Agent` header into a name that people recognize.

use crate::base::names::DisplayName;

/// A browser or an operating system.
struct Product {
    /// The text by which a `User-Agent` gives it away.
    marker: &'static str,
    name: &'static str,
}

/// The order matters, since a browser may claim to be those after it too.
const BROWSERS: &[Product] = &[
    Product { marker: "Edg", name: "Edge" },
    Product { marker: "Firefox", name: "Firefox" },
    Product { marker: "Chrome", name: "Chrome" },
    Product { marker: "Safari", name: "Safari" },
];

const SYSTEMS: &[Product] = &[
    Product { marker: "Android", name: "Android" },
    Product { marker: "iPhone", name: "iPhone" },
    Product { marker: "iPad", name: "iPad" },
    Product { marker: "Mac OS", name: "macOS" },
    Product { marker: "Windows", name: "Windows" },
    Product { marker: "Linux", name: "Linux" },
];

/// Returns a name like `Firefox on Linux`. An agent that is not recognized is shown as it is.
pub fn browser_name(agent: &str) -> String {
    if let Some(browser) = first_named_in(agent, BROWSERS)
        && let Some(system) = first_named_in(agent, SYSTEMS)
    {
        return format!("{browser} on {system}");
    }
    match DisplayName::clean(agent) {
        Some(name) => name.to_string(),
        None => "Unknown browser".into(),
    }
}

fn first_named_in(agent: &str, products: &[Product]) -> Option<&'static str> {
    let product = products.iter().find(|product| agent.contains(product.marker))?;
    Some(product.name)
}
