//! A list of people, as it is pasted from a mail program, a spreadsheet or a chat.

use super::Subject;
use crate::base::names::{Email, Invalid, without_invisible_marks};

const MOST: usize = 200;
const AROUND_A_WORD: [char; 16] =
    ['"', '\'', '“', '”', '‘', '’', '<', '>', '(', ')', '[', ']', '*', '•', '|', '`'];

#[derive(Default)]
pub struct Invitees {
    pub subjects: Vec<Subject>,
    /// The rows that name nobody, such as a table's heading.
    pub ignored: Vec<String>,
}

pub fn parse(text: &str) -> Result<Invitees, Invalid> {
    let text = &without_invisible_marks(text);
    let rows: Vec<(&str, Vec<&str>)> =
        text.split(['\n', '\r']).map(|line| (line, cells(line))).collect();
    // Where people's names stand beside their addresses, a word alone is never more than a name:
    // not `Everyone`, and not `J.Smith` as a handle.
    let has_a_name = |cells: &Vec<&str>| {
        cells.iter().any(|cell| is_address(cell))
            && cells.iter().any(|cell| cell.parse::<Subject>().is_err() && !is_address(cell))
    };
    let has_a_heading = rows.first().is_some_and(|(line, cells)| {
        cells.len() > 1
            && !is_address(line)
            && cells.iter().all(|cell| cell.parse::<Subject>().is_err())
    });
    let has_names = (text.contains(['\t', '<', '(', '[']) && is_address(text))
        || text.contains('\t')
        || (has_a_heading && is_address(text))
        || rows.iter().filter(|(_, cells)| has_a_name(cells)).count() > 1;
    let mut found = Invitees::default();
    for (line, cells) in rows.iter().filter(|(_, cells)| !cells.is_empty()) {
        let mut subjects = Vec::new();
        for cell in cells {
            subjects.extend(if has_names {
                among_names(cell, line)?
            } else {
                in_a_plain_list(cell, text)?
            });
        }
        found.ignored.extend(
            (subjects.is_empty() && found.ignored.len() < MOST)
                .then(|| line.trim().replace('\t', " ").chars().take(100).collect()),
        );
        for subject in subjects {
            found.subjects.extend((!found.subjects.contains(&subject)).then_some(subject));
            if found.subjects.len() > MOST {
                return Err(Invalid(format!("you can invite {MOST} at a time")));
            }
        }
    }
    if found.subjects.is_empty() {
        return Err(Invalid("type an address, a handle, a group or a domain".into()));
    }
    Ok(found)
}

/// For a list that must hold only addresses.
pub fn parse_addresses(text: &str) -> Result<Vec<Email>, Invalid> {
    let address = |subject| match subject {
        Subject::Email(email) => Ok(email),
        other => Err(Invalid(format!("{other} is not an email address like ann@example.com"))),
    };
    parse(text)?.subjects.into_iter().map(address).collect()
}

/// A comma between double quotes is part of a name.
fn cells(line: &str) -> Vec<&str> {
    let (mut is_quoted, are_paired) = (false, line.matches('"').count().is_multiple_of(2));
    let separates = |c: char| {
        is_quoted ^= c == '"' && are_paired;
        c == '\t' || (!is_quoted && [',', ';', '，', '、'].contains(&c))
    };
    line.split(separates).map(str::trim).filter(|cell| !cell.is_empty()).collect()
}

/// Whether it has an `@` that is not the start of a handle.
fn is_address(text: &str) -> bool {
    text.match_indices('@')
        .any(|(at, _)| text[..at].ends_with(|c: char| !c.is_whitespace() && !",;\"'(".contains(c)))
}

fn words(cell: &str) -> impl Iterator<Item = &str> {
    let words = cell.split(|c: char| c.is_whitespace() || ",;<>()[]".contains(c));
    // `*@example.com` is a domain.
    let bare = words
        .map(|word| if word.starts_with("*@") { word } else { word.trim_matches(AROUND_A_WORD) });
    let bare = bare.map(|word| if has_prefix(word, "mailto:") { &word[7..] } else { word });
    bare.filter(|word| {
        !matches!(*word, "" | "-")
            && !["to:", "cc:", "bcc:"].iter().any(|header| word.eq_ignore_ascii_case(header))
    })
}

fn has_prefix(word: &str, prefix: &str) -> bool {
    word.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

/// A group's name may have spaces in it, so it takes its whole cell.
fn is_a_group(cell: &str) -> bool {
    has_prefix(cell, "group:") || (has_prefix(cell, "group.") && cell.contains(':'))
}

/// Every word must be a subject.
fn in_a_plain_list(cell: &str, whole: &str) -> Result<Vec<Subject>, Invalid> {
    if is_a_group(cell) {
        return Ok(vec![cell.parse()?]);
    }
    let subjects: Vec<Subject> = words(cell).map(str::parse).collect::<Result<_, _>>()?;
    // A mail program copies a list called Everyone as that word.
    let is_a_table = || whole.lines().filter(|line| cells(line).len() > 1).count() > 1;
    let is_meant = (cell == "everyone"
        || (cell.eq_ignore_ascii_case("everyone") && !is_address(whole)))
        && !is_a_table();
    if subjects.contains(&Subject::Everyone) && !is_meant {
        return Err(Invalid("the list has the word Everyone. Take it out; or, to share with all who can sign in, invite everyone by itself".into()));
    }
    Ok(subjects)
}

fn among_names(cell: &str, row: &str) -> Result<Vec<Subject>, Invalid> {
    if is_a_group(cell) && !is_address(cell) {
        return Ok(vec![cell.parse()?]);
    }
    // What stands before an address in angle brackets is a name, even if it looks like an address.
    if cell.contains('<') {
        let mut is_quoted = false;
        let opens = |c: char| {
            is_quoted ^= c == '"' && !cell.ends_with(">\"");
            c == '<' && !is_quoted
        };
        let inside = cell.split(opens).skip(1).filter_map(|rest| rest.split('>').next());
        let after = cell.rsplit_once('>').map(|(_, rest)| rest);
        return inside
            .chain(after)
            .flat_map(words)
            .filter(|word| is_address(word))
            .map(str::parse)
            .collect();
    }
    let is_whole_cell = |word: &str| {
        word == cell
            && (["domain:", "team:", "user:", "did:"].iter().any(|kind| has_prefix(word, kind))
                || (word.starts_with('@') && (!is_address(row) || row.contains('<'))))
    };
    words(cell).filter(|word| is_address(word) || is_whole_cell(word)).map(str::parse).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn names(text: &str) -> Vec<String> {
        parse(text).unwrap().subjects.iter().map(Subject::to_string).collect()
    }

    #[test]
    fn a_list_is_read_however_it_was_pasted() {
        for text in [
            "a@x.org, B@x.org",
            "a@x.org b@x.org a@x.org",
            "\u{feff}a@x.org;\r\n\r\nmailto:b@x.org\r\n",
            "\"Lee, A.B.\" <a@x.org>; Everyone <b@x.org>",
            "To: Lee, A.B. <a@x.org>; Everyone; 'Bo' <b@x.org>",
            "\"c@x.org\" <a@x.org>, \"<d@x.org>\" <b@x.org>",
            "Ann\ta@x.org\nBo Li\tb@x.org\t@bo.social\nEveryone\t",
            "Name,Email\nJ.Smith,a@x.org\n\"Li, Bo\",\"b@x.org\"\neveryone,",
            "'a@x.org'; 'b@x.org'",
            "Ann <a@x.org> b@x.org",
            "“a@x.org”，‘b@x.org’",
            "Ann (a@x.org), Bo [mailto:b@x.org]",
            "- a@x.org\n- b@x.org.",
            "\u{202a}a@x.org\u{202c}, Bo \u{200e}<\u{2066}b@x.org\u{2069}>\u{200f}",
        ] {
            assert_eq!(names(text), ["a@x.org", "b@x.org"], "{text}");
        }
        assert_eq!(
            names("group:Site Admins, everyone, *@x.org"),
            ["group:Site Admins", "everyone", "domain:x.org"]
        );
        assert_eq!(names("Ann <a@x.org>, @bo.social"), ["a@x.org", "@bo.social"]);
        assert_eq!(names("Name,Email\nAnn,a@x.org"), ["a@x.org"]);
        for text in ["Everyone\t", "To: Everyone", "a@x.org,everyone\nb@x.org,everyone"] {
            assert!(parse(text).is_err(), "{text}");
        }
        assert_eq!(names("'o'brien@x.org'"), ["o'brien@x.org"]);
        assert_eq!(parse("Ann\ta@x.org\nEveryone\t").unwrap().ignored, ["Everyone"]);
        for (text, word) in
            [("a@x.org, bob", "bob"), ("a@x.org; Everyone", "Everyone"), ("A\ta@", "a@")]
        {
            assert!(parse(text).err().unwrap().0.contains(word), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_name_in_a_table_becomes_a_grant(text in "Ann\ta@x\\.org([\n\t ,;]|[Ee]veryone|j\\.smith|[\"'<>()])*") {
            if let Ok(found) = parse(&text) {
                prop_assert!(found.subjects.iter().all(|one| matches!(one, Subject::Email(_))));
            }
        }
    }
}
