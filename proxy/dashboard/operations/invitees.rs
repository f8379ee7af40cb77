//! A list of people, as it is pasted from an address book, a spreadsheet or a chat.

use crate::access::Subject;
use crate::base::names::Invalid;

const MOST: usize = 200;

pub fn parse(text: &str) -> Result<Vec<Subject>, Invalid> {
    let mut found: Vec<Subject> = Vec::new();
    for line in text.trim_start_matches('\u{feff}').split(['\n', '\r']) {
        // Words beside an address in angle brackets, or in another cell, are the person's name.
        let has_names = line.contains(['<', '\t']) && line.contains('@');
        for piece in line.split([',', ';', '\t']).map(str::trim) {
            let is_group = piece.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("group:"));
            let words = if is_group {
                vec![piece]
            } else {
                piece.split([' ', '<', '>', '\u{a0}']).collect()
            };
            for word in
                words.into_iter().map(|word| word.trim_matches('"').trim_start_matches("mailto:"))
            {
                if word.is_empty() || (has_names && !word.contains(['@', ':'])) {
                    continue;
                }
                let subject = word.parse()?;
                if !found.contains(&subject) {
                    found.push(subject);
                }
                if found.len() > MOST {
                    return Err(Invalid(format!("you can invite {MOST} at a time")));
                }
            }
        }
    }
    if found.is_empty() {
        Err(Invalid("type an address, a handle, a group or a domain".into()))
    } else {
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_however_it_was_pasted() {
        for text in [
            "a@x.org, B@x.org",
            "a@x.org b@x.org a@x.org",
            "\u{feff}a@x.org;\r\n\r\nmailto:b@x.org\r\n",
            "\"Lee, A.B.\" <a@x.org>; Everyone <b@x.org>",
            "Ann\ta@x.org\nBo Li\tb@x.org",
        ] {
            let found: Vec<String> = parse(text).unwrap().iter().map(Subject::to_string).collect();
            assert_eq!(found, ["a@x.org", "b@x.org"], "{text}");
        }
        assert_eq!(parse("group:Site Admins, everyone").unwrap().len(), 2);
        assert!(parse("a@x.org, bob").unwrap_err().0.contains("bob"));
    }
}
