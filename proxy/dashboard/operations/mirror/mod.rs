//! A wiki's git mirror. No operation returns its secret.

mod login;
mod setup;
mod status;

pub use setup::{RemoveMirror, RunMirror, SetMirror};
pub use status::{GetMirror, MirrorDetails};
