//! How a person or an OAuth client gets a credential.

pub mod login;
pub mod oauth;
pub mod providers;
