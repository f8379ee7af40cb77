//! Parses a list of people to invite, as it is pasted from a mail program, a spreadsheet or a chat.
//!
//! A list is read in one of two ways. In a plain list, every word must be a subject. In a list
//! that has people's names beside their addresses, a bare word is never more than a name: not
//! `Everyone`, and not `J.Smith` as a handle.

use super::Subject;
use crate::base::names::{Email, Invalid, without_invisible_marks};

const MAX_INVITEES: usize = 200;
const MAX_IGNORED_ROWS: usize = 200;
/// How much of an ignored row is quoted back.
const MAX_QUOTED_CHARS: usize = 100;
/// The quotes, brackets and bullets that are taken off both ends of a word.
const AROUND_A_WORD: [char; 16] =
    ['"', '\'', '“', '”', '‘', '’', '<', '>', '(', ')', '[', ']', '*', '•', '|', '`'];

#[derive(Default)]
pub struct Invitees {
    pub subjects: Vec<Subject>,
    /// The rows that name nobody, such as a table's heading.
    pub ignored: Vec<String>,
}

impl Invitees {
    /// Adds a subject, unless the list has named it already.
    fn add(&mut self, subject: Subject) -> Result<(), Invalid> {
        if !self.subjects.contains(&subject) {
            self.subjects.push(subject);
        }
        if self.subjects.len() > MAX_INVITEES {
            return Err(Invalid(format!("you can invite {MAX_INVITEES} at a time")));
        }
        Ok(())
    }

    fn ignore(&mut self, line: &str) {
        if self.ignored.len() < MAX_IGNORED_ROWS {
            let quoted = line.trim().replace('\t', " ").chars().take(MAX_QUOTED_CHARS).collect();
            self.ignored.push(quoted);
        }
    }
}

/// One line of the list.
struct Row<'a> {
    line: &'a str,
    cells: Vec<&'a str>,
}

impl Row<'_> {
    /// Whether the row looks like `Name,Email`.
    fn is_a_heading(&self) -> bool {
        self.cells.len() > 1
            && !has_address(self.line)
            && !self.cells.iter().any(|cell| is_a_subject(cell))
    }

    /// Whether the row looks like `Ann Lee,ann@example.com`.
    fn has_name_and_address(&self) -> bool {
        let is_a_name = |cell: &str| !is_a_subject(cell) && !has_address(cell);
        self.cells.iter().any(|cell| has_address(cell))
            && self.cells.iter().any(|cell| is_a_name(cell))
    }
}

pub fn parse(text: &str) -> Result<Invitees, Invalid> {
    let text = &without_invisible_marks(text);
    let rows: Vec<Row<'_>> =
        text.split(['\n', '\r']).map(|line| Row { line, cells: cells(line) }).collect();
    let has_names = has_peoples_names(text, &rows);

    let mut invitees = Invitees::default();
    for row in rows.iter().filter(|row| !row.cells.is_empty()) {
        let mut subjects = Vec::new();
        for cell in &row.cells {
            if has_names {
                subjects.extend(subjects_among_names(cell, row.line)?);
            } else {
                subjects.extend(subjects_in_plain_list(cell, text)?);
            }
        }
        if subjects.is_empty() {
            invitees.ignore(row.line);
        }
        for subject in subjects {
            invitees.add(subject)?;
        }
    }
    if invitees.subjects.is_empty() {
        return Err(Invalid("type an address, a handle, a group or a domain".into()));
    }
    Ok(invitees)
}

/// Parses a list that must hold only email addresses.
pub fn parse_addresses(text: &str) -> Result<Vec<Email>, Invalid> {
    let address = |subject| match subject {
        Subject::Email(email) => Ok(email),
        other => Err(Invalid(format!("{other} is not an email address like ann@example.com"))),
    };
    parse(text)?.subjects.into_iter().map(address).collect()
}

/// Whether the list has people's names beside their addresses, and so is not a plain list.
fn has_peoples_names(text: &str, rows: &[Row<'_>]) -> bool {
    let is_from_a_spreadsheet = text.contains('\t');
    if is_from_a_spreadsheet {
        return true;
    }
    let has_brackets = text.contains(['<', '(', '[']);
    let has_a_heading = rows.first().is_some_and(Row::is_a_heading);
    if (has_brackets || has_a_heading) && has_address(text) {
        return true;
    }
    rows.iter().filter(|row| row.has_name_and_address()).count() > 1
}

/// Splits a line at tabs, commas and semicolons. A comma or semicolon between double quotes is part
/// of a name, unless the line has a quote that is not closed.
fn cells(line: &str) -> Vec<&str> {
    let quotes_are_paired = line.matches('"').count().is_multiple_of(2);
    let mut cells = Vec::new();
    let mut cell_start = 0;
    let mut is_quoted = false;
    for (position, character) in line.char_indices() {
        if character == '"' && quotes_are_paired {
            is_quoted = !is_quoted;
        }
        if character == '\t' || (!is_quoted && [',', ';', '，', '、'].contains(&character)) {
            cells.push(line[cell_start..position].trim());
            cell_start = position + character.len_utf8();
        }
    }
    cells.push(line[cell_start..].trim());
    cells.retain(|cell| !cell.is_empty());
    cells
}

fn is_a_subject(text: &str) -> bool {
    text.parse::<Subject>().is_ok()
}

/// Whether `text` has an `@` that is not the start of a handle.
fn has_address(text: &str) -> bool {
    let can_end_a_local_part = |c: char| !c.is_whitespace() && !",;\"'(".contains(c);
    text.match_indices('@').any(|(position, _)| text[..position].ends_with(can_end_a_local_part))
}

/// Splits a cell into words, without the punctuation and the mail headers around them.
fn words(cell: &str) -> impl Iterator<Item = &str> {
    cell.split(|c: char| c.is_whitespace() || ",;<>()[]".contains(c))
        .map(bare_word)
        .filter(|word| !is_filler(word))
}

fn bare_word(word: &str) -> &str {
    // `*@example.com` is a domain, so its star is not a bullet.
    let word = if word.starts_with("*@") { word } else { word.trim_matches(AROUND_A_WORD) };
    if has_prefix(word, "mailto:") { &word["mailto:".len()..] } else { word }
}

/// Whether `word` is empty, the dash of a list, or the name of a mail header.
fn is_filler(word: &str) -> bool {
    ["", "-", "to:", "cc:", "bcc:"].iter().any(|filler| word.eq_ignore_ascii_case(filler))
}

/// Whether `word` starts with `prefix`, in any letter case.
fn has_prefix(word: &str, prefix: &str) -> bool {
    word.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

/// Whether `cell` names a group. A group's name may have spaces in it, so it takes its whole cell.
fn is_a_group(cell: &str) -> bool {
    has_prefix(cell, "group:") || (has_prefix(cell, "group.") && cell.contains(':'))
}

/// Parses one cell of a plain list, in which every word must be a subject.
fn subjects_in_plain_list(cell: &str, whole_list: &str) -> Result<Vec<Subject>, Invalid> {
    if is_a_group(cell) {
        return Ok(vec![cell.parse()?]);
    }
    let subjects: Vec<Subject> = words(cell).map(str::parse).collect::<Result<_, _>>()?;
    if subjects.contains(&Subject::Everyone) && !is_everyone_meant(cell, whole_list) {
        return Err(Invalid(
            "the list has the word Everyone. Take it out; or, to share with all who can sign in, \
             invite everyone by itself"
                .into(),
        ));
    }
    Ok(subjects)
}

/// Whether the word `everyone` in `cell` is meant as the subject. It may be an accident, since a
/// mail program copies a mailing list called Everyone as that word.
fn is_everyone_meant(cell: &str, whole_list: &str) -> bool {
    let is_typed_on_purpose =
        cell == "everyone" || (cell.eq_ignore_ascii_case("everyone") && !has_address(whole_list));
    is_typed_on_purpose && !is_a_table(whole_list)
}

fn is_a_table(whole_list: &str) -> bool {
    whole_list.lines().filter(|line| cells(line).len() > 1).count() > 1
}

/// Parses one cell of a list that has people's names, and skips the words that could be a name.
fn subjects_among_names(cell: &str, line: &str) -> Result<Vec<Subject>, Invalid> {
    if is_a_group(cell) && !has_address(cell) {
        return Ok(vec![cell.parse()?]);
    }
    if cell.contains('<') {
        let candidates = parts_after_display_name(cell).into_iter().flat_map(words);
        return candidates.filter(|word| has_address(word)).map(str::parse).collect();
    }
    words(cell)
        .filter(|word| has_address(word) || (*word == cell && is_clearly_a_subject(cell, line)))
        .map(str::parse)
        .collect()
}

/// Whether a cell of one word names a subject, though it is not an address.
fn is_clearly_a_subject(cell: &str, line: &str) -> bool {
    if cell.starts_with('@') {
        // In a table's row that has an address, a handle is only another column about that person.
        return !has_address(line) || line.contains('<');
    }
    ["domain:", "team:", "user:", "did:"].iter().any(|kind| has_prefix(cell, kind))
}

/// Returns the text inside each pair of angle brackets, and the text after the last pair. What
/// stands before an address in angle brackets is a name, even if it looks like an address.
fn parts_after_display_name(cell: &str) -> Vec<&str> {
    // A CSV file may quote the whole cell, as in `"Ann <ann@example.com>"`.
    let is_wholly_quoted = cell.ends_with(">\"");
    let mut openings = Vec::new();
    let mut is_quoted = false;
    for (position, character) in cell.char_indices() {
        if character == '"' && !is_wholly_quoted {
            is_quoted = !is_quoted;
        }
        if character == '<' && !is_quoted {
            openings.push(position);
        }
    }

    let mut parts = Vec::new();
    for (index, opening) in openings.iter().enumerate() {
        let next_opening = openings.get(index + 1).copied().unwrap_or(cell.len());
        let rest = &cell[opening + 1..next_opening];
        let closing = rest.find('>').unwrap_or(rest.len());
        parts.push(&rest[..closing]);
    }
    if let Some((_, after_last_pair)) = cell.rsplit_once('>') {
        parts.push(after_last_pair);
    }
    parts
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
        fn no_name_in_a_table_becomes_a_grant(
            text in "Ann\ta@x\\.org([\n\t ,;]|[Ee]veryone|j\\.smith|[\"'<>()])*",
        ) {
            if let Ok(found) = parse(&text) {
                prop_assert!(found.subjects.iter().all(|name| matches!(name, Subject::Email(_))));
            }
        }
    }
}
