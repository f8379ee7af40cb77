//! One-time links.
//!
//! Whoever opens one has proved its address, so it is as good as the account: only the operator
//! sees one, and the others go by mail to that address. An owner's copied invitation is the
//! exception. It proves nothing, and lets its holder in to one grant: see `claims.rs`.

mod issuing;
mod mailed;
mod operators;
mod redeeming;

pub use issuing::PATH;
pub(super) use issuing::{NewLink, issue};
pub use mailed::{code_of, mail_a_confirmation, mail_a_sign_in};
pub use operators::{DEFAULT_HOURS, invite};
pub use redeeming::{
    LinkState, is_usable_by, look_up, redeem, redeem_while_signed_in, redeem_with_provider,
};
