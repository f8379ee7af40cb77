//! Runs Otterwiki, and forwards browsers to it.

pub mod delivery;
pub mod forward;
pub mod supervisor;
pub mod unsaved;
