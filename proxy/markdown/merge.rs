//! A three-way merge of a page's text, line by line, as git does it.

use git2::{MergeFileInput, MergeFileOptions};

/// Where the two sides changed the same lines.
#[derive(Debug, PartialEq)]
pub struct Clash {
    /// How many lines of the merged text come before it.
    pub line: usize,
    pub ours: String,
    pub theirs: String,
}

pub struct Merged {
    /// With our side of each clash, and never with a marker.
    pub text: String,
    pub clashes: Vec<Clash>,
}

impl Merged {
    /// For texts that cannot be compared.
    pub fn as_one_clash(ours: &str, theirs: &str) -> Self {
        Self {
            text: ours.into(),
            clashes: vec![Clash { line: 0, ours: ours.into(), theirs: theirs.into() }],
        }
    }
}

/// Each text is empty, or ends in a line break.
pub fn merge(base: &str, ours: &str, theirs: &str) -> anyhow::Result<Merged> {
    // In both cases libgit2's result can be a null pointer, which git2 would read: when the side
    // that it takes whole is empty, and when it takes a text for binary.
    if base == ours || base == theirs {
        let text = if base == ours { theirs } else { ours };
        return Ok(Merged { text: text.into(), clashes: Vec::new() });
    }
    if [base, ours, theirs].iter().any(|text| text.contains('\0')) {
        return Ok(Merged::as_one_clash(ours, theirs));
    }
    // A page may show git's markers itself, so ours are longer than any that it has.
    let run = |line: &str| line.bytes().take_while(|byte| b"<=>".contains(byte)).count();
    let longest = [base, ours, theirs].into_iter().flat_map(str::lines).map(run).max();
    let Some(size) = u16::try_from(longest.unwrap_or(0) + 7).ok().filter(|size| *size < 4096)
    else {
        return Ok(Merged::as_one_clash(ours, theirs));
    };
    let inputs = [base, ours, theirs].map(|text| {
        let mut input = MergeFileInput::new();
        input.content(text.as_bytes());
        input
    });
    let mut options = MergeFileOptions::new();
    options.marker_size(size);
    // Unlike `merge_file`, this initializes libgit2.
    git2::Oid::from_bytes(&[0; 20])?;
    let result = git2::merge_file(&inputs[0], &inputs[1], &inputs[2], Some(&mut options))?;

    let (mut merged, mut lines) = (Merged { text: String::new(), clashes: Vec::new() }, 0);
    let mut marker = b'>';
    for line in str::from_utf8(result.content())?.split_inclusive('\n') {
        if run(line) >= size.into() {
            marker = line.as_bytes()[0];
            if marker == b'<' {
                merged.clashes.push(Clash { line: lines, ours: "".into(), theirs: "".into() });
            }
            continue;
        }
        match (marker, merged.clashes.last_mut()) {
            (b'=', Some(clash)) => {
                clash.theirs.push_str(line);
                continue;
            }
            (b'<', Some(clash)) => clash.ours.push_str(line),
            _ => {}
        }
        merged.text.push_str(line);
        lines += 1;
    }
    Ok(merged)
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
            [base, ours, theirs] in prop::array::uniform3("((a|b|c|d|e|\0||<{7} x|={7}|>{7} y)\n){0,8}"),
        ) {
            let Merged { text, clashes } = merge(&base, &ours, &theirs).unwrap();
            let has = |text: &str, line| text.lines().any(|one| one == line);
            prop_assert!(text.lines().all(|line| has(&ours, line) || has(&theirs, line)));
            prop_assert!(ours.lines().all(|line| has(&base, line) || has(&text, line)));
            for line in theirs.lines().filter(|line| !has(&base, line)) {
                prop_assert!(has(&text, line) || clashes.iter().any(|one| has(&one.theirs, line)));
            }
            for Clash { line, ours, .. } in clashes {
                prop_assert!(text.split_inclusive('\n').skip(line).collect::<String>().starts_with(&ours));
            }
        }
    }
}
