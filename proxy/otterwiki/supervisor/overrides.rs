//! `otterwiki-overrides/`, carried inside the binary.

use std::path::{Path, PathBuf};

use anyhow::Context;

macro_rules! embedded {
    ($($path:literal),* $(,)?) => {
        &[$(($path, include_str!(concat!("../../../otterwiki-overrides/", $path)))),*]
    };
}

pub const REQUIREMENTS: &str = include_str!("../../../otterwiki-overrides/requirements.txt");

const FILES: &[(&str, &str)] = embedded![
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

/// What Otterwiki's layout takes from `custom/`.
const CUSTOM_FILES: [&str; 4] = ["custom.css", "custom.js", "customHead.html", "customBody.html"];

/// The operator's `custom` files go inside the package, which every worker can read.
pub fn unpack(folder: &Path, custom: Option<&Path>) -> anyhow::Result<()> {
    let to = folder.join("ottergate_worker/custom");
    custom.map(|from| copy_custom(from, &to, 0)).transpose().context("otterwiki.custom_dir")?;
    for (name, text) in FILES {
        let path = folder.join(name);
        std::fs::create_dir_all(path.parent().unwrap_or(folder))
            .and_then(|()| std::fs::write(&path, text))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

fn copy_custom(from: &Path, to: &Path, depth: usize) -> anyhow::Result<()> {
    anyhow::ensure!(depth < 8, "{} is too deep", from.display());
    std::fs::create_dir_all(to)?;
    for entry in
        std::fs::read_dir(from).with_context(|| format!("cannot read {}", from.display()))?
    {
        let entry = entry?;
        let (path, name) = (entry.path(), entry.file_name());
        match CUSTOM_FILES.iter().find(|known| depth == 0 && name.eq_ignore_ascii_case(known)) {
            Some(known) => std::fs::write(to.join(known), crate::config::read_text(&path)?)?,
            None if name.as_encoded_bytes().starts_with(b".") => {}
            None if path.is_dir() => copy_custom(&path, &to.join(name), depth + 1)?,
            None => drop(std::fs::copy(&path, to.join(name))?),
        }
    }
    Ok(())
}

pub fn entry_point(folder: &Path) -> PathBuf {
    folder.join("launch.py")
}
