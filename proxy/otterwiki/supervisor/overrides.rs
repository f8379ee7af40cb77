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
    "ottergate_worker/editor.py",
    "ottergate_worker/errors.py",
    "ottergate_worker/forms.py",
    "ottergate_worker/images.py",
    "ottergate_worker/interface.py",
    "ottergate_worker/launcher.py",
    "ottergate_worker/logs.py",
    "ottergate_worker/order.py",
    "ottergate_worker/policy.py",
    "ottergate_worker/preferences.py",
    "ottergate_worker/preferences.txt",
    "ottergate_worker/read_only.py",
    "ottergate_worker/sandbox.py",
    "ottergate_worker/sharing.py",
    "ottergate_worker/statics.py",
    "ottergate_worker/tables.py",
    "ottergate_worker/templating.py",
    "ottergate_worker/warm_up.py",
    "ottergate_worker/worker.py",
    "ottergate_worker/wrapper.py",
    "ottergate_worker/listings/__init__.py",
    "ottergate_worker/listings/history.py",
    "ottergate_worker/listings/index.py",
    "ottergate_worker/listings/page_index.py",
    "ottergate_worker/listings/reads.py",
    "ottergate_worker/listings/search.py",
    "ottergate_worker/listings/sidebar.py",
    "ottergate_worker/listings/storage.py",
    "ottergate_worker/templates/admin.html",
    "ottergate_worker/templates/draft.html",
    "ottergate_worker/templates/editor.html",
    "ottergate_worker/templates/layout.html",
    "ottergate_worker/templates/settings.html",
    "ottergate_worker/templates/snippets/menutree.html",
    "ottergate_worker/templates/snippets/pageindex.html",
    "ottergate_worker/templates/wiki.html",
];

pub fn unpack(folder: &Path) -> anyhow::Result<()> {
    for (name, text) in FILES {
        let path = folder.join(name);
        std::fs::create_dir_all(path.parent().unwrap_or(folder))
            .and_then(|()| std::fs::write(&path, text))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

pub fn entry_point(folder: &Path) -> PathBuf {
    folder.join("launch.py")
}
