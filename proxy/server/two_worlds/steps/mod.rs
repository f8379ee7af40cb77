//! What each kind of step does. `plan.rs` lists the kinds.

/// Ends a step as skipped if there is nothing for it to work on.
macro_rules! or_skip {
    ($option:expr) => {
        match $option {
            Some(value) => value,
            None => return Ok(Outcome::Skipped),
        }
    };
}

mod browsing;
mod choices;
mod disasters;
mod editing;
mod folder_tokens;
mod leavers;
mod links;
mod looking;
mod probing;
mod pushing;
mod renaming;
mod reviewing;
mod rules;
mod watching;
