//! Merges two edits of a page's text, line by line, as git's three-way merge does.

use git2::{MergeFileInput, MergeFileOptions, MergeFileResult, Oid};

/// This is the length of git's usual conflict markers, such as `<<<<<<<`.
const USUAL_MARKER_SIZE: usize = 7;
const MAX_MARKER_SIZE: u16 = 4095;

/// A place where the two sides changed the same lines.
#[derive(Debug, PartialEq)]
pub struct Clash {
    /// The number of lines of the merged text that come before the clash.
    pub line: usize,
    pub ours: String,
    pub theirs: String,
}

pub struct Merged {
    /// The merged text, which has our side of each clash and no conflict markers.
    pub text: String,
    pub clashes: Vec<Clash>,
}

impl Merged {
    /// Makes the result for texts that cannot be compared: all of ours clashes with all of theirs.
    pub fn as_one_clash(ours: &str, theirs: &str) -> Self {
        Self {
            text: ours.into(),
            clashes: vec![Clash { line: 0, ours: ours.into(), theirs: theirs.into() }],
        }
    }
}

/// Merges two edits of `base`. Each of the three texts must be empty, or end in a line break.
pub fn merge(base: &str, ours: &str, theirs: &str) -> anyhow::Result<Merged> {
    // The next two checks keep from libgit2 the cases in which its result can be a null pointer,
    // which git2 would read: when the side that it takes whole is empty, and when it takes a text
    // for binary.
    if base == ours || base == theirs {
        let text = if base == ours { theirs } else { ours };
        return Ok(Merged { text: text.into(), clashes: Vec::new() });
    }
    let texts = [base, ours, theirs];
    if texts.iter().any(|text| text.contains('\0')) {
        return Ok(Merged::as_one_clash(ours, theirs));
    }
    let Some(marker_size) = choose_marker_size(&texts) else {
        return Ok(Merged::as_one_clash(ours, theirs));
    };
    let result = merge_with_markers(base, ours, theirs, marker_size)?;
    Ok(extract_clashes(str::from_utf8(result.content())?, marker_size.into()))
}

/// A page may show git's conflict markers itself, so this chooses a size that is longer than any in
/// `texts`. Returns `None` if that would be over `MAX_MARKER_SIZE`.
fn choose_marker_size(texts: &[&str]) -> Option<u16> {
    let lines = texts.iter().flat_map(|text| text.lines());
    let longest = lines.map(marker_length).max().unwrap_or(0);
    let size = u16::try_from(longest + USUAL_MARKER_SIZE).ok()?;
    (size <= MAX_MARKER_SIZE).then_some(size)
}

/// Counts the characters at the start of `line` that a conflict marker could be made of.
fn marker_length(line: &str) -> usize {
    line.bytes().take_while(|byte| b"<=>".contains(byte)).count()
}

fn merge_with_markers(
    base: &str,
    ours: &str,
    theirs: &str,
    marker_size: u16,
) -> Result<MergeFileResult, git2::Error> {
    let base = merge_input(base);
    let ours = merge_input(ours);
    let theirs = merge_input(theirs);
    let mut options = MergeFileOptions::new();
    options.marker_size(marker_size);
    // This call is made only to initialize libgit2, which `merge_file` does not do.
    Oid::from_bytes(&[0; 20])?;
    git2::merge_file(&base, &ours, &theirs, Some(&mut options))
}

fn merge_input(text: &str) -> MergeFileInput<'_> {
    let mut input = MergeFileInput::new();
    input.content(text.as_bytes());
    input
}

/// Where a line of libgit2's result is, relative to the conflict markers.
#[derive(Clone, Copy)]
enum Region {
    Agreed,
    Ours,
    Theirs,
}

/// Takes the conflict markers, and their side of each clash, out of libgit2's result.
fn extract_clashes(marked_text: &str, marker_size: usize) -> Merged {
    let mut text = String::new();
    let mut clashes = Vec::new();
    let mut line_count = 0;
    let mut region = Region::Agreed;
    for line in marked_text.split_inclusive('\n') {
        if marker_length(line) >= marker_size {
            if line.starts_with('<') {
                region = Region::Ours;
                clashes.push(Clash { line: line_count, ours: "".into(), theirs: "".into() });
            } else if line.starts_with('=') {
                region = Region::Theirs;
            } else {
                region = Region::Agreed;
            }
            continue;
        }
        match (region, clashes.last_mut()) {
            (Region::Theirs, Some(clash)) => {
                clash.theirs.push_str(line);
                continue;
            }
            (Region::Ours, Some(clash)) => clash.ours.push_str(line),
            _ => {}
        }
        text.push_str(line);
        line_count += 1;
    }
    Merged { text, clashes }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn edits_apart_are_merged_and_those_of_one_line_clash() {
        let merged = merge("a\n\nb\n\nc\n", "A\n\nb\n\nours\n", "a\n\nB\n\ntheirs\n").unwrap();
        assert_eq!(merged.text, "A\n\nB\n\nours\n");
        let clash = Clash { line: 4, ours: "ours\n".into(), theirs: "theirs\n".into() };
        assert_eq!(merged.clashes, [clash]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_line_is_made_up_and_no_new_one_is_lost(
            [base, ours, theirs] in prop::array::uniform3(
                "((a|b|c|d|e|\0||<{7} x|={7}|>{7} y)\n){0,8}"
            ),
        ) {
            let Merged { text, clashes } = merge(&base, &ours, &theirs).unwrap();
            let has = |text: &str, line| text.lines().any(|other| other == line);
            prop_assert!(text.lines().all(|line| has(&ours, line) || has(&theirs, line)));
            prop_assert!(ours.lines().all(|line| has(&base, line) || has(&text, line)));
            for line in theirs.lines().filter(|line| !has(&base, line)) {
                let is_in_a_clash = clashes.iter().any(|clash| has(&clash.theirs, line));
                prop_assert!(has(&text, line) || is_in_a_clash);
            }
            for Clash { line, ours, .. } in clashes {
                let from_the_clash: String = text.split_inclusive('\n').skip(line).collect();
                prop_assert!(from_the_clash.starts_with(&ours));
            }
        }
    }
}
