//! What a rule cannot hide. These are the only ways in which the two worlds may differ for an
//! outsider. The test forgives no difference after the fact: its steps keep clear of these.
//!
//! 1. **That a name is taken.** A write at a rule's own name is refused, whether or not a page is
//!    there. A rule can gain any name that a page is moved to, so outsiders try to write only at
//!    secret names that nothing was moved to: see `may_be_probed`.
//! 2. **What readable text says.** Nobody types a secret, as text or as a name, where an outsider
//!    may read it: see `may_type_a_secret_at`. A link names only a page whose name is no secret,
//!    and so does a symlink.
//! 3. **History from before a page was moved in, or a copy that someone made earlier.** Text and
//!    names are secret only if they were hidden when they were first written.
//! 4. **The wiki's size, once a plan's limit is reached.** The wikis are on no plan, and their
//!    secrets have the same length.
//! 5. **That a write is byte for byte a sealed version**, which is refused. Outsiders know no
//!    secret text, so they never write one.
//! 6. **That a symlink would cross a rule's border**, which is refused. Both ends of a symlink have
//!    names that are no secret: see `may_be_linked_to`.
//! 7. **That an open page was moved under a rule**, since a late write there is refused. The same
//!    pages are moved in both worlds.
//! 8. **What is written after `unprotect`.** Editors and clones that hold a secret for a name are
//!    closed when it is freed, unless the gateway can tell that they are from before.
//! 9. **That something happened**, as a gap in the numbers of proposals shows. Both worlds take the
//!    same steps.
//!
//! An owner may also publish on purpose. The test's owner first takes every secret out of the page,
//! and opens a name with its history only if `may_be_opened` says so.

use super::model::Model;
use super::names::{is_secret, overlaps};

pub fn may_be_probed(model: &Model, path: &str) -> bool {
    is_secret(path) && !model.moves.iter().any(|moved| overlaps(&moved.to, path))
}

pub fn may_type_a_secret_at(model: &Model, path: &str) -> bool {
    model.is_hidden(path)
}

pub fn may_be_linked_to(path: &str) -> bool {
    !is_secret(path)
}

pub fn may_be_opened(model: &Model, name: &str) -> bool {
    let related = model.names_related_to(name);
    !model.secret_places.iter().any(|place| related.iter().any(|other| overlaps(other, place)))
}
