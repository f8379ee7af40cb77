//! Carries `otterwiki-overrides/` inside the binary, and unpacks it for the launcher to run.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::config::read_text;

struct EmbeddedFile {
    path: &'static str,
    text: &'static str,
}

macro_rules! embedded {
    ($($path:literal),* $(,)?) => {
        &[$(EmbeddedFile {
            path: $path,
            text: include_str!(concat!("../../../otterwiki-overrides/", $path)),
        }),*]
    };
}

pub const REQUIREMENTS: &str = include_str!("../../../otterwiki-overrides/requirements.txt");

const FILES: &[EmbeddedFile] = embedded![
    "launch.py",
    "ottergate_worker/__init__.py",
    "ottergate_worker/cleaner.py",
    "ottergate_worker/drafts.py",
    "ottergate_worker/errors.py",
    "ottergate_worker/forms.py",
    "ottergate_worker/images.py",
    "ottergate_worker/interface.py",
    "ottergate_worker/launcher.py",
    "ottergate_worker/logs.py",
    "ottergate_worker/order.py",
    "ottergate_worker/plugins.py",
    "ottergate_worker/policy.py",
    "ottergate_worker/preference_forms.py",
    "ottergate_worker/preferences.py",
    "ottergate_worker/preferences.txt",
    "ottergate_worker/prefix.py",
    "ottergate_worker/read_only.py",
    "ottergate_worker/reads.py",
    "ottergate_worker/renames.py",
    "ottergate_worker/sandbox.py",
    "ottergate_worker/saves.py",
    "ottergate_worker/sharing.py",
    "ottergate_worker/statics.py",
    "ottergate_worker/tables.py",
    "ottergate_worker/templating.py",
    "ottergate_worker/trial.py",
    "ottergate_worker/warm_up.py",
    "ottergate_worker/worker.py",
    "ottergate_worker/wrapper.py",
    "ottergate_worker/listings/__init__.py",
    "ottergate_worker/listings/addresses.py",
    "ottergate_worker/listings/changelog.py",
    "ottergate_worker/listings/editor.py",
    "ottergate_worker/listings/embedding.py",
    "ottergate_worker/listings/heading_cache.py",
    "ottergate_worker/listings/headings.py",
    "ottergate_worker/listings/history.py",
    "ottergate_worker/listings/index.py",
    "ottergate_worker/listings/page_index.py",
    "ottergate_worker/listings/paths.py",
    "ottergate_worker/listings/search.py",
    "ottergate_worker/listings/sidebar.py",
    "ottergate_worker/listings/storage.py",
    "ottergate_worker/listings/views.py",
    "ottergate_worker/templates/admin.html",
    "ottergate_worker/templates/admin/content_and_editing.html",
    "ottergate_worker/templates/admin/sidebar_preferences.html",
    "ottergate_worker/templates/draft.html",
    "ottergate_worker/templates/editor.html",
    "ottergate_worker/templates/layout.html",
    "ottergate_worker/templates/page.html",
    "ottergate_worker/templates/rename.html",
    "ottergate_worker/templates/revert.html",
    "ottergate_worker/templates/settings.html",
    "ottergate_worker/templates/snippets/containment.html",
    "ottergate_worker/templates/snippets/menutree.html",
    "ottergate_worker/templates/snippets/pageindex.html",
    "ottergate_worker/templates/snippets/publish.html",
    "ottergate_worker/templates/wiki.html",
];

/// The files that Otterwiki's layout takes from `custom/`.
const CUSTOM_FILES: [&str; 4] = ["custom.css", "custom.js", "customHead.html", "customBody.html"];
const MAX_CUSTOM_DEPTH: usize = 8;

/// Writes the overrides into `folder`. The files of the operator's `custom_dir` go inside the
/// Python package, which every worker can read.
pub fn unpack(folder: &Path, custom_dir: Option<&Path>) -> Result<()> {
    if let Some(custom_dir) = custom_dir {
        copy_custom(custom_dir, &folder.join("ottergate_worker/custom"), 0)
            .context("otterwiki.custom_dir")?;
    }
    for file in FILES {
        let path = folder.join(file.path);
        let failure = || format!("cannot write {}", path.display());
        fs::create_dir_all(path.parent().unwrap_or(folder)).with_context(failure)?;
        fs::write(&path, file.text).with_context(failure)?;
    }
    Ok(())
}

/// Copies all but hidden files. Each of `CUSTOM_FILES` gets the spelling of its name that Otterwiki
/// expects, and is written as UTF-8.
fn copy_custom(from: &Path, to: &Path, depth: usize) -> Result<()> {
    ensure!(depth < MAX_CUSTOM_DEPTH, "{} is too deep", from.display());
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from).with_context(|| format!("cannot read {}", from.display()))? {
        let entry = entry?;
        let path = entry.path();
        let name = entry.file_name();
        if name.as_encoded_bytes().starts_with(b".") {
            continue;
        }
        if depth == 0
            && let Some(known) = CUSTOM_FILES.iter().find(|known| name.eq_ignore_ascii_case(known))
        {
            fs::write(to.join(known), read_text(&path)?)?;
        } else if path.is_dir() {
            copy_custom(&path, &to.join(name), depth + 1)?;
        } else {
            fs::copy(&path, to.join(name))?;
        }
    }
    Ok(())
}

pub fn entry_point(folder: &Path) -> PathBuf {
    folder.join("launch.py")
}
