//! What people can do for themselves, their wikis and the platform. Each operation judges who may
//! call it. The JSON API and the dashboard's forms both run these, from the list in `table.rs`.
//!
//! A doc comment on a type that derives `JsonSchema`, or on one of its fields, is published in the
//! OpenAPI document.

mod access_requests;
pub mod account;
pub mod archives;
pub mod audit;
pub mod clients;
mod context;
pub mod domains;
mod entry;
pub mod explain;
pub mod held;
mod invitations;
mod json_api;
pub mod management_tokens;
pub mod mirror;
mod openapi;
pub mod operator;
pub mod passkeys;
pub mod protection;
pub mod review;
mod rights;
pub mod sessions;
pub mod shares;
pub mod sharing;
mod table;
pub mod teams;
pub mod tokens;
mod transactions;
pub mod watches;
pub mod webhooks;
pub mod wikis;

use std::str::FromStr;

pub use access_requests::AskForAccess;
pub use context::{Context, Services};
pub use entry::Entry;
pub use json_api::add_routes;
use schemars::JsonSchema;
use serde::Serialize;
pub use table::named;

#[derive(Serialize, JsonSchema)]
pub struct Done {
    ok: bool,
}

/// The answer of an operation that has nothing else to report.
const DONE: Done = Done { ok: true };

/// Parses an optional argument. A blank one counts as absent, since forms send their empty fields.
fn parse_given<T: FromStr>(text: Option<&str>) -> Result<Option<T>, T::Err> {
    match text {
        Some(text) if !text.trim().is_empty() => Ok(Some(text.parse()?)),
        _ => Ok(None),
    }
}
