//! The limits on drafts. They are checked on what a worker has left, before that is stored.

use http::StatusCode;

use crate::store::{Draft, DraftField, DraftUsage};
use crate::web::Refusal;

const MAX_DRAFTS_PER_PERSON: usize = 200;
/// This has room for a page of the largest size, and for some more.
const MAX_BYTES_PER_PERSON: usize = 20 << 20;
const MAX_BYTES_PER_WIKI: usize = 64 << 20;
/// Each person can keep this much, however much the others do.
const RESERVED_BYTES_PER_PERSON: usize = 1 << 20;
/// A stored draft counts for this much beside its own bytes.
const ROW_BYTES: usize = 160;

const MAX_REVISION_DIGITS: usize = 40;
const MAX_CURSOR_POSITION: i64 = 999_999_999;

pub const PERSON_HAS_TOO_MANY: Refusal = Refusal::fixed(
    StatusCode::PAYLOAD_TOO_LARGE,
    "You have too many drafts here",
    "Each person may keep 200, of 20 MiB in all. Save or discard some in Housekeeping.",
);

pub const WIKI_HAS_TOO_MANY: Refusal = Refusal::fixed(
    StatusCode::PAYLOAD_TOO_LARGE,
    "This wiki has too many drafts",
    "You can still keep 1 MiB of them. Save the page, or discard some in Housekeeping.",
);

/// What one request has done to a person's drafts.
pub struct DraftChanges<'a> {
    /// The drafts that are new, or that differ from those that were lent.
    pub saved: Vec<&'a Draft>,
    pub discarded_pages: Vec<&'a str>,
    lent: &'a [Draft],
    returned: &'a [Draft],
}

/// Returns how much to read back from a worker. More than this is surely over the person's limit.
/// Imported drafts can be over it already, and must still come back whole.
pub fn max_returned_bytes(lent: &[Draft]) -> usize {
    2 * counted_bytes(lent) + MAX_BYTES_PER_PERSON + RESERVED_BYTES_PER_PERSON
}

impl<'a> DraftChanges<'a> {
    pub fn between(lent: &'a [Draft], returned: &'a [Draft]) -> Self {
        let saved = returned.iter().filter(|draft| !lent.contains(draft)).collect();
        let discarded_pages = lent
            .iter()
            .map(|draft| draft.page.as_str())
            .filter(|page| !returned.iter().any(|draft| draft.page == *page))
            .collect();
        Self { saved, discarded_pages, lent, returned }
    }

    pub fn is_empty(&self) -> bool {
        self.saved.is_empty() && self.discarded_pages.is_empty()
    }

    /// Checks all but the wiki's limit. Discarding is always allowed.
    pub fn check(&self) -> Result<(), Refusal> {
        if self.saved.is_empty() {
            return Ok(());
        }
        for draft in &self.saved {
            check_small_fields(draft)?;
        }
        if self.returned.len() > MAX_DRAFTS_PER_PERSON || self.own_bytes() > MAX_BYTES_PER_PERSON {
            return Err(PERSON_HAS_TOO_MANY);
        }
        Ok(())
    }

    /// Whether the person takes more room than before, and more than is reserved for them.
    pub fn need_the_wikis_room(&self) -> bool {
        counted_bytes(self.returned) > counted_bytes(self.lent)
            && self.own_bytes() > RESERVED_BYTES_PER_PERSON
    }

    /// `stored` is what the wiki holds before these changes.
    pub fn fit_in_the_wiki(&self, stored: &DraftUsage) -> bool {
        let everyones = stored.bytes + stored.count * ROW_BYTES;
        let others = everyones.saturating_sub(counted_bytes(self.lent));
        others + self.own_bytes() <= MAX_BYTES_PER_WIKI
    }

    /// Returns what the person's drafts count for afterwards. One that is being saved counts only
    /// for its text and its page's name.
    fn own_bytes(&self) -> usize {
        let mut bytes = counted_bytes(self.returned);
        for draft in &self.saved {
            bytes -= draft.bytes() + ROW_BYTES;
            bytes += draft.content.bytes() + draft.page.len();
        }
        bytes
    }
}

fn counted_bytes(drafts: &[Draft]) -> usize {
    drafts.iter().map(|draft| draft.bytes() + ROW_BYTES).sum()
}

/// Otterwiki stores whatever the form has in these fields.
fn check_small_fields(draft: &Draft) -> Result<(), Refusal> {
    let unfit_field = if !is_a_revision(&draft.revision) {
        "revision"
    } else if !is_a_cursor_position(&draft.cursor_line) {
        "cursor_line"
    } else if !is_a_cursor_position(&draft.cursor_ch) {
        "cursor_ch"
    } else {
        return Ok(());
    };
    let hint = format!("Its {unfit_field} is not as the editor sends.");
    Err(Refusal::new(StatusCode::BAD_REQUEST, "That is not a draft", hint))
}

fn is_a_revision(field: &DraftField) -> bool {
    let DraftField::Text(text) = field else { return false };
    text.len() <= MAX_REVISION_DIGITS
        && text.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
}

fn is_a_cursor_position(field: &DraftField) -> bool {
    match field {
        DraftField::Integer(position) => (0..=MAX_CURSOR_POSITION).contains(position),
        DraftField::Text(text) => text.is_empty(),
        DraftField::Null => false,
    }
}
