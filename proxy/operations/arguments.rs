//! Reads the kinds of argument that several operations take.

use jiff::Timestamp;
use jiff::tz::Offset;
use unicode_normalization::UnicodeNormalization;

use crate::access::Subtree;
use crate::base::clock::Time;
use crate::wiki::{Error, Result};

/// Returns the text of an optional argument. A blank one counts as left out.
pub fn given(argument: &Option<String>) -> Option<&str> {
    argument.as_deref().filter(|text| !text.trim().is_empty())
}

/// Returns the form in which names, tags and categories are compared, whatever their case.
pub fn fold_case(text: &str) -> String {
    text.nfkc().collect::<String>().to_lowercase()
}

pub fn parse_folder(path: &str) -> Result<Subtree> {
    path.parse::<Subtree>().map_err(|why| Error::Invalid(format!("{why}.")))
}

/// Reads a date or a time, which is in UTC unless it names an offset. `name` is the argument's
/// name, for the error.
pub fn parse_time(name: &str, text: &str) -> Result<Time> {
    match timestamp_with_offset(text).or_else(|| timestamp_in_utc(text)) {
        Some(timestamp) => Ok(Time(timestamp.as_second())),
        None => {
            Err(Error::Invalid(format!("{name} must be like 2026-01-31 or 2026-01-31T09:00:00Z.")))
        }
    }
}

fn timestamp_with_offset(text: &str) -> Option<Timestamp> {
    if let Ok(timestamp) = text.parse() {
        return Some(timestamp);
    }
    // The `+` of an offset arrives as a space in a query that was not encoded.
    let (time, offset) = text.rsplit_once(' ')?;
    format!("{time}+{offset}").parse().ok()
}

fn timestamp_in_utc(text: &str) -> Option<Timestamp> {
    Offset::UTC.to_timestamp(text.parse().ok()?).ok()
}
