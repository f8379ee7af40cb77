//! Decides which paths and symlinks a wiki's repository may hold, and which of its files Otterwiki
//! shows as pages.

use unicode_normalization::UnicodeNormalization;

/// After a page's address, each of these asks for something about the page, as in `/Page/history`.
pub const PAGE_ROUTES: [&str; 10] = [
    "attachments",
    "blame",
    "delete",
    "draft",
    "edit",
    "history",
    "preview",
    "rename",
    "source",
    "view",
];
const MAX_NAME_BYTES: usize = 255;
const MAX_PATH_BYTES: usize = 1024;
pub const MAX_PATH_PARTS: usize = 32;

/// Returns the reason why no file can be stored at `path`, or `None` if one can.
pub fn why_not_storable(path: &str) -> Option<&'static str> {
    let parts = || path.split('/');
    if path.contains(char::REPLACEMENT_CHARACTER) {
        Some("its name is not UTF-8")
    } else if path.contains(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}')) {
        Some("its name has a control character")
    } else if parts().any(|part| matches!(part, "" | "." | "..")) {
        Some("a part of its path is empty, `.` or `..`")
    } else if path.len() > MAX_PATH_BYTES || parts().any(|part| part.len() > MAX_NAME_BYTES) {
        Some("its name is too long: 255 bytes for a part, and 1,024 in all")
    } else if parts().count() > MAX_PATH_PARTS {
        Some("it is over 32 folders deep")
    } else if path.split(['/', '\\']).any(is_git_file) {
        Some("git obeys files of that name, and could leave edits uncommitted")
    } else if parts().next_back() == Some(".md") {
        Some("a page must have a name before `.md`")
    } else if looks_like_windows_path(path) {
        Some("Otterwiki takes a name whose second character is `:` for a drive")
    } else {
        None
    }
}

/// Returns whether a file or folder of this name, at the top of the repository, makes Otterwiki
/// fail for the whole wiki.
pub fn breaks_otterwiki(name: &str) -> bool {
    looks_like_windows_path(name) || name == ".md"
}

/// Returns whether GitPython takes `path` to start with a Windows drive or network share. It fails
/// every commit while its index holds such a path.
fn looks_like_windows_path(path: &str) -> bool {
    path.chars().nth(1) == Some(':') || path.starts_with("\\\\") || path.starts_with("\\/")
}

/// Returns whether `name` is `.git`, `.gitignore` or the like, in any spelling that some file
/// system takes for one of them.
fn is_git_file(name: &str) -> bool {
    let name: String = name.chars().filter(|c| !is_ignored_by_hfs(*c)).collect();
    // Windows takes what follows a `:` for a stream of the file, and drops final dots and spaces.
    let name = name.split(':').next().unwrap_or_default().trim_end_matches(['.', ' ']);
    let name = name.to_ascii_lowercase();
    is_short_name_of_git_file(&name)
        || matches!(&*name, ".git" | ".gitignore" | ".gitattributes" | ".gitmodules")
}

/// Returns whether the HFS+ file system of macOS skips `c` when it compares names.
fn is_ignored_by_hfs(c: char) -> bool {
    matches!(
        c,
        '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{206a}'..='\u{206f}' | '\u{feff}'
    )
}

/// Returns whether a lower-case `name` could be the short name that Windows gives one of git's
/// files, such as `git~1`.
fn is_short_name_of_git_file(name: &str) -> bool {
    let Some((prefix, number)) = name.split_once('~') else { return false };
    prefix.starts_with("gi")
        && (3..=6).contains(&prefix.len())
        && prefix.bytes().all(|byte| byte.is_ascii_alphanumeric())
        && number.parse::<u32>().is_ok()
}

/// Returns the path that a symlink at `link` leads to, if that is sure to be inside the tree and
/// not in `.git`.
///
/// In `target`, `..` may only come first. After a name it would climb from wherever that name
/// leads, and the name could be another symlink.
pub fn link_target(link: &str, target: &str) -> Option<String> {
    let can_be_created = (1..MAX_PATH_BYTES).contains(&target.len());
    if !can_be_created || target.starts_with('/') {
        return None;
    }
    // The target is relative to the folder that holds the link.
    let mut path: Vec<&str> = link.split('/').collect();
    path.pop();
    let mut parts = target.split('/').filter(|part| !matches!(*part, "" | ".")).peekable();
    while parts.next_if_eq(&"..").is_some() {
        // A link may not climb above the top of the tree.
        path.pop()?;
    }
    path.extend(parts);
    let path = path.join("/");
    // This also refuses any later `..`.
    if why_not_storable(&path).is_some() {
        return None;
    }
    Some(path)
}

/// Returns what Otterwiki keeps of a page's name or address.
pub fn sanitize(text: &str) -> String {
    let text: String = text.nfkc().collect();
    let text = text.strip_suffix(".md").unwrap_or(&text);
    let text = text.replace(['?', '|', '$', '.', '!', '#', '\\'], "");
    let text = text.trim_start_matches(['-', '/']).trim_matches(is_python_space);
    text.split('/').filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/")
}

/// Python counts four more characters as white space than Rust does.
pub(super) fn is_python_space(c: char) -> bool {
    c.is_whitespace() || ('\u{1c}'..='\u{1f}').contains(&c)
}

/// Returns the path, without `.md`, of the file that Otterwiki shows at a page's address.
pub fn stem_of(address: &str, retains_case: bool) -> String {
    let sanitized = sanitize(address);
    if retains_case { sanitized } else { sanitized.to_lowercase() }
}

/// Returns whether `address`, spelled as it is, leads to something other than a page.
pub fn is_a_route(address: &str) -> bool {
    let parts: Vec<&str> = address.split('/').collect();
    match parts[..] {
        ["mcp"] | ["static", _, ..] | ["api", "v1", ..] | ["auth", "login" | "logout" | "me"] => {
            true
        }
        [_, .., "a" | "t" | "attachment" | "view" | "edit" | "blame" | "source", _] => true,
        [_, .., last] => PAGE_ROUTES.contains(&last),
        _ => false,
    }
}

/// Returns why no address in the browser shows the page in `file`, and what would mend that.
/// Returns `None` if the page is shown, or if the file is not a page.
pub fn why_not_shown(file: &str, retains_case: bool) -> Option<String> {
    let actual_stem = file.strip_suffix(".md")?;
    let expected_stem = stem_of(file, retains_case);
    // Routes are in lower case. Where case is not retained, an address in title case gets past them
    // and still finds the page.
    if (retains_case && is_a_route(&expected_stem)) || expected_stem.is_empty() {
        return Some("its address means something else, so give it another name".into());
    }
    if expected_stem == actual_stem {
        return None;
    }
    let expected_file = expected_stem + ".md";
    Some(format!("it looks for that page in {expected_file:?}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn names_that_git_obeys_or_otterwiki_fails_on_are_refused() {
        for path in [
            ".git/config",
            "a/.GIT",
            ".git. /x",
            "git~1/x",
            ".g\u{200c}it/x",
            "a/.gitignore",
            ".git::$INDEX_ALLOCATION/x",
            "a\\.git",
        ] {
            assert!(why_not_storable(path).is_some(), "{path}");
        }
        for path in ["q: x.md", "é:/a.md", ".md", "a/.md", "\\\\host\\a.md", "a\u{ffff}.md"] {
            assert!(why_not_storable(path).is_some(), "{path}");
        }
        for path in [
            ":x.md",
            "a/q: x.md",
            "ab: c.md",
            "git.md",
            "a/.github/x",
            "gitignore",
            "a/.hidden",
            "gift~wrap",
        ] {
            assert_eq!(why_not_storable(path), None, "{path}");
        }
    }

    #[test]
    fn a_link_may_climb_only_first_and_only_to_the_top() {
        assert_eq!(link_target("a/b/c.md", "../../d/./e.md").as_deref(), Some("d/e.md"));
        for target in [
            "../../../x",
            "/etc/passwd",
            "x/../y",
            "../../.git/config",
            "../..",
            "",
            &"x/".repeat(600),
        ] {
            assert_eq!(link_target("a/b/c.md", target), None, "{target}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_link_that_passes_leads_out(
            link in "([ab]/){0,3}c",
            target in r"(/?(\.\.|\.|a|\.git|)/){0,6}(x|\.\.)",
        ) {
            if link_target(&link, &target).is_some() {
                let mut depth = link.matches('/').count() as i32;
                for part in target.split('/') {
                    prop_assert_ne!(part, ".git");
                    depth += match part { ".." => -1, "" | "." => 0, _ => 1 };
                    prop_assert!(depth >= 0);
                }
                prop_assert!(!target.starts_with('/'));
            }
        }
    }
}
