//! Brings an imported wiki's pages to where Otterwiki looks for them, and names what still will not
//! show.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::markdown::names::{fault_of, stem_of, why_not_shown};
use crate::repository::{Author, Change, Git, Objects};
use crate::store::{self, RETAINS_CASE};

const MOST_NAMED: usize = 50;

/// It may add to the `preferences`. Returns lines for the report.
pub fn settle(
    git: &Git,
    repo: &Path,
    preferences: &mut BTreeMap<String, String>,
) -> Result<Vec<String>> {
    let (objects, mut report) = (Objects::open(repo)?, Vec::new());
    let files = objects.changes(None, objects.head()?)?;
    let pages: Vec<String> = files.iter().filter_map(|file| as_page(&file.path)).collect();
    let has = |name: &str| pages.iter().any(|page| page == name);
    // Its owner's editor, or an Otterwiki that had the setting from its environment, keeps capitals.
    let all_have_capitals =
        !pages.is_empty() && pages.iter().all(|page| *page != page.to_lowercase());
    if !preferences.contains_key(RETAINS_CASE)
        && (all_have_capitals || (has("Home.md") && !has("home.md")))
    {
        preferences.insert(RETAINS_CASE.into(), "True".into());
        report.push(format!("Its files have capitals in their names, so {RETAINS_CASE} is on."));
    }
    let retains_case = store::retains_case(preferences);

    let moved = move_files(&objects, repo, &files, retains_case)?;
    if !moved.is_empty() {
        git.run(repo, &["add", "--all", "--force"])?;
        git.commit(repo, &Author::gateway(), "Move pages to where Otterwiki looks for them")?;
        report.extend(listing("Moved to where Otterwiki looks for them", moved));
    }

    let files = objects.changes(None, objects.head()?)?;
    let (mut unseen, mut pointers) = (Vec::new(), Vec::new());
    for Change { path, new, .. } in &files {
        let file = new.context("a file has no content")?;
        let is_garbled = || {
            path.ends_with(".md")
                && objects.size(file.id).is_ok_and(|size| size < 16 << 20)
                && objects.blob(file.id).is_ok_and(|blob| str::from_utf8(blob.content()).is_err())
        };
        let misnamed = as_page(path)
            .filter(|page| page != path)
            .map(|_| "a page's name must end in .md".into());
        let why = why_not_shown(path, retains_case)
            .or(misnamed)
            .or_else(|| is_garbled().then(|| "it is not UTF-8".into()));
        unseen.extend(why.map(|why| format!("{path:?} ({why})")));
        pointers.extend(objects.is_lfs_pointer(file).then(|| format!("{path:?}")));
    }
    report.extend(listing("The browser cannot show these, though git has them", unseen));
    report.extend(listing("These are only Git LFS pointers. To have their content, run `git lfs pull` in a clone, and import that", pointers));

    let page_named = |name: &str| files.iter().find(|file| file.path.eq_ignore_ascii_case(name));
    let has_home = files.iter().any(|file| file.path == stem_of("Home", retains_case) + ".md");
    let front =
        ["home.md", "index.md", "readme.md"].into_iter().find_map(page_named).filter(|_| !has_home);
    if let Some(front) = front.filter(|_| preferences.get("HOME_PAGE").is_none_or(String::is_empty))
    {
        preferences.insert("HOME_PAGE".into(), stem_of(&front.path, true));
        report.push(format!("Its front page is {:?}.", front.path));
    }
    Ok(report)
}

/// With the ending that Otterwiki wants, if it is Markdown.
fn as_page(path: &str) -> Option<String> {
    let (stem, ending) = path.rsplit_once('.')?;
    matches!(&*ending.to_ascii_lowercase(), "md" | "markdown").then(|| format!("{stem}.md"))
}

/// Hidden folders stay as they are, and so do symlinks and what they lead to.
fn move_files(
    objects: &Objects,
    repo: &Path,
    files: &[Change],
    retains_case: bool,
) -> Result<Vec<String>> {
    let (mut fixed, mut moved) = (HashSet::new(), Vec::new());
    for Change { path, new, .. } in files {
        if let Some(link) = new.filter(|entry| entry.is_link()) {
            fixed.extend(objects.link_target(path, link)?.into_iter().chain([path.clone()]));
        }
    }
    let is_fixed = |path: &str| {
        Path::new(path).ancestors().any(|one| one.to_str().is_some_and(|one| fixed.contains(one)))
    };
    let stays = |path: &str| is_fixed(path) || path.split('/').any(|part| part.starts_with('.'));
    for Change { path, .. } in files.iter().filter(|file| !stays(&file.path)) {
        let to = match (as_page(path), path.rsplit_once('/')) {
            (Some(page), _) => stem_of(&page, retains_case) + ".md",
            (None, Some((folder, name))) => format!("{}/{name}", stem_of(folder, retains_case)),
            (None, None) => continue,
        };
        let destination = repo.join(&to);
        if fault_of(&to).is_none()
            && !is_fixed(&to)
            && destination.symlink_metadata().is_err()
            && fs::create_dir_all(destination.parent().unwrap_or(repo)).is_ok()
        {
            fs::rename(repo.join(path), destination)?;
            let _ = Path::new(path)
                .ancestors()
                .skip(1)
                .try_for_each(|folder| fs::remove_dir(repo.join(folder)));
            moved.push(format!("{path:?} to {to:?}"));
        }
    }
    Ok(moved)
}

fn listing(heading: &str, items: Vec<String>) -> Option<String> {
    let more = items
        .len()
        .checked_sub(MOST_NAMED)
        .filter(|more| *more > 0)
        .map(|more| format!(", and {more} more"));
    (!items.is_empty()).then(|| {
        format!(
            "{heading}: {}{}.",
            items[..items.len().min(MOST_NAMED)].join(", "),
            more.unwrap_or_default()
        )
    })
}
