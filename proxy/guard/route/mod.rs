//! Finds out where a request is going. Its host and path are made canonical here, once.
//!
//! `Router::route` turns a request into a `Target`.

mod actions;
mod client;
mod host;
mod path;
mod return_to;
mod router;
mod share_links;
mod site;
mod target;

pub use actions::Action;
pub use client::Client;
pub use host::{canonical as canonical_host, of_request as host_of};
pub use path::RequestPath;
pub use return_to::{ReturnTo, login_url};
pub use router::{OwnPaths, Router};
pub use share_links::is_part_of_every_page;
pub use site::Site;
pub use target::{CredentialUse, Destination, Target};

/// The path of an OAuth resource's metadata (RFC 9728).
pub const RESOURCE_METADATA: &str = "/.well-known/oauth-protected-resource";

/// The path of the authorization server's metadata (RFC 8414).
pub const SERVER_METADATA: &str = "/.well-known/oauth-authorization-server";

/// The path, on the platform's host, of the MCP endpoint that serves several wikis.
pub const ALL_WIKIS: &str = "/app/mcp";
