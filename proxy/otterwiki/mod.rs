//! Runs Otterwiki, and forwards browsers to it.

pub mod delivery;
pub mod forward;
mod header_lists;
pub mod supervisor;
pub mod unsaved;
