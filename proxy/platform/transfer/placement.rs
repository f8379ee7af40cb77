//! Brings an imported wiki's pages to where Otterwiki looks for them, and names what still will not
//! show.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::pages::is_hidden;
use crate::markdown::names::{stem_of, why_not_shown, why_not_storable};
use crate::repository::{Author, Change, Entry, Git, Objects};
use crate::store::{self, RETAINS_CASE};

/// How many files one line of the report names.
const MAX_FILES_NAMED: usize = 50;

/// Moves the pages of `repo` into place, and adds to `preferences` what Otterwiki needs to find
/// them. Returns lines for the report.
pub fn arrange(
    git: &Git,
    repo: &Path,
    preferences: &mut BTreeMap<String, String>,
) -> Result<Vec<String>> {
    let objects = Objects::open(repo)?;
    let mut report = Vec::new();
    let files = objects.changes(None, objects.head()?)?;
    if !preferences.contains_key(RETAINS_CASE) && seems_to_retain_case(&files) {
        preferences.insert(RETAINS_CASE.into(), "True".into());
        report.push(format!("Its files have capitals in their names, so {RETAINS_CASE} is on."));
    }
    let retains_case = store::retains_case(preferences);

    let moved = move_files(&objects, repo, &files, retains_case)?;
    if !moved.is_empty() {
        git.run(repo, &["add", "--all", "--force"])?;
        git.commit(repo, &Author::gateway(), "Move pages to where Otterwiki looks for them")?;
        report.push(list_files("Moved to where Otterwiki looks for them", &moved));
    }

    let files = objects.changes(None, objects.head()?)?;
    report.extend(report_unusable_files(&objects, &files, retains_case)?);
    if preferences.get("HOME_PAGE").is_none_or(String::is_empty)
        && let Some(front) = stand_in_for_home(&files, retains_case)
    {
        preferences.insert("HOME_PAGE".into(), stem_of(front, true));
        report.push(format!("Its front page is {front:?}."));
    }
    Ok(report)
}

/// Whether the names of the pages show that capitals were kept. The owner's editor keeps them, and
/// so does an Otterwiki that had the setting from its environment.
fn seems_to_retain_case(files: &[Change]) -> bool {
    let pages: Vec<String> = files.iter().filter_map(|file| as_page(&file.path)).collect();
    let has = |name: &str| pages.iter().any(|page| page == name);
    let all_have_capitals =
        !pages.is_empty() && pages.iter().all(|page| *page != page.to_lowercase());
    all_have_capitals || (has("Home.md") && !has("home.md"))
}

/// Returns the path of the file that can serve as the front page, if Otterwiki would find no Home.
fn stand_in_for_home(files: &[Change], retains_case: bool) -> Option<&str> {
    let home = stem_of("Home", retains_case) + ".md";
    if files.iter().any(|file| file.path == home) {
        return None;
    }
    let file_named = |name: &str| files.iter().find(|file| file.path.eq_ignore_ascii_case(name));
    let front = ["home.md", "index.md", "readme.md"].into_iter().find_map(file_named)?;
    Some(&front.path)
}

/// Returns the path of a Markdown file with the ending that Otterwiki wants, and `None` for any
/// other file.
fn as_page(path: &str) -> Option<String> {
    let (stem, ending) = path.rsplit_once('.')?;
    matches!(&*ending.to_ascii_lowercase(), "md" | "markdown").then(|| format!("{stem}.md"))
}

/// Moves files in the working tree, and describes each move. Hidden folders stay as they are, and
/// so do symlinks and what they lead to.
fn move_files(
    objects: &Objects,
    repo: &Path,
    files: &[Change],
    retains_case: bool,
) -> Result<Vec<String>> {
    let linked = symlinks_and_targets(objects, files)?;
    let is_linked = |path: &str| {
        let mut ancestors = Path::new(path).ancestors().filter_map(Path::to_str);
        ancestors.any(|ancestor| linked.contains(ancestor))
    };
    let mut moved = Vec::new();
    for Change { path, .. } in files {
        if is_linked(path) || is_hidden(path) {
            continue;
        }
        let Some(to) = where_otterwiki_looks_for(path, retains_case) else { continue };
        let destination = repo.join(&to);
        let is_free = why_not_storable(&to).is_none()
            && !is_linked(&to)
            && destination.symlink_metadata().is_err();
        if is_free && fs::create_dir_all(destination.parent().unwrap_or(repo)).is_ok() {
            fs::rename(repo.join(path), destination)?;
            remove_empty_folders_above(repo, path);
            moved.push(format!("{path:?} to {to:?}"));
        }
    }
    Ok(moved)
}

fn symlinks_and_targets(objects: &Objects, files: &[Change]) -> Result<HashSet<String>> {
    let mut paths = HashSet::new();
    for file in files {
        if let Some(entry) = file.new
            && entry.is_link()
        {
            if let Some(target) = objects.link_target(&file.path, entry)? {
                paths.insert(target);
            }
            paths.insert(file.path.clone());
        }
    }
    Ok(paths)
}

/// Returns the path that a page or an attachment should have. A file at the top that is no page has
/// none.
fn where_otterwiki_looks_for(path: &str, retains_case: bool) -> Option<String> {
    if let Some(page) = as_page(path) {
        return Some(stem_of(&page, retains_case) + ".md");
    }
    let (folder, name) = path.rsplit_once('/')?;
    Some(format!("{}/{name}", stem_of(folder, retains_case)))
}

fn remove_empty_folders_above(repo: &Path, path: &str) {
    for folder in Path::new(path).ancestors().skip(1) {
        if fs::remove_dir(repo.join(folder)).is_err() {
            break;
        }
    }
}

/// Returns lines that name the files which the browser cannot show, and the Git LFS pointers.
fn report_unusable_files(
    objects: &Objects,
    files: &[Change],
    retains_case: bool,
) -> Result<Vec<String>> {
    let mut not_shown = Vec::new();
    let mut pointers = Vec::new();
    for Change { path, new, .. } in files {
        let entry = new.context("a file has no content")?;
        if let Some(why) = why_no_browser_shows(objects, path, entry, retains_case) {
            not_shown.push(format!("{path:?} ({why})"));
        }
        if objects.is_lfs_pointer(entry) {
            pointers.push(format!("{path:?}"));
        }
    }
    let mut report = Vec::new();
    if !not_shown.is_empty() {
        report.push(list_files("The browser cannot show these, though git has them", &not_shown));
    }
    if !pointers.is_empty() {
        let heading = "These are only Git LFS pointers. To have their content, run `git lfs pull` \
                       in a clone, and import that";
        report.push(list_files(heading, &pointers));
    }
    Ok(report)
}

fn why_no_browser_shows(
    objects: &Objects,
    path: &str,
    entry: Entry,
    retains_case: bool,
) -> Option<String> {
    /// A page of this size or more is not read to check its encoding.
    const MAX_CHECKED_BYTES: u64 = 16 << 20;
    if let Some(why) = why_not_shown(path, retains_case) {
        return Some(why);
    }
    if as_page(path).is_some_and(|page| page != path) {
        return Some("a page's name must end in .md".into());
    }
    let is_garbled = path.ends_with(".md")
        && objects.size(entry.id).is_ok_and(|size| size < MAX_CHECKED_BYTES)
        && objects.blob(entry.id).is_ok_and(|blob| str::from_utf8(blob.content()).is_err());
    is_garbled.then(|| "it is not UTF-8".into())
}

fn list_files(heading: &str, files: &[String]) -> String {
    if files.len() <= MAX_FILES_NAMED {
        return format!("{heading}: {}.", files.join(", "));
    }
    let more = files.len() - MAX_FILES_NAMED;
    format!("{heading}: {}, and {more} more.", files[..MAX_FILES_NAMED].join(", "))
}
