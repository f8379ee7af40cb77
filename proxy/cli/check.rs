//! `ottergate check`: whether `serve` would start, and work.

use anyhow::{Result, ensure};

use super::output::say;
use crate::config::Config;
use crate::manage::wikis;
use crate::repository::{Folder, Git};
use crate::supervisor::{Python, Readiness};

pub fn run(config: &Config) -> Result<()> {
    let findings = [
        ("config", Ok(format!("{}, listening on {}", config.public_url, config.listen))),
        ("sign-in", config.auth.ensure_a_way_in().map(|()| "dev mode".to_owned())),
        ("git", Git::find().map(|_| "found".to_owned())),
        ("Otterwiki", python(config)),
        ("data", data(config)),
    ];
    let mut problems = Vec::new();
    for (subject, finding) in findings {
        match finding {
            Ok(detail) => say(format!("ok    {subject}: {detail}")),
            Err(error) => problems.push(format!("{error:#}")),
        }
    }
    for variable in &config.unknown_variables {
        say(format!("note  the variable {variable} names no config key"));
    }
    if config.public_url.is_ip_address() && config.root_wiki.is_none() {
        say("note  an IP address has no subdomains for wikis; use a name, or set root_wiki");
    }
    ensure!(problems.is_empty(), "{}", problems.join("\nottergate: "));
    Ok(())
}

fn python(config: &Config) -> Result<String> {
    Ok(match Python::look(config.otterwiki.python.as_deref())? {
        Readiness::Ready(python) => format!("in {}", python.path().display()),
        Readiness::NotInstalled { venv, .. } => {
            format!("the first start will install it into {}", venv.display())
        }
    })
}

fn data(config: &Config) -> Result<String> {
    let data_dir = &config.data_dir;
    if !data_dir.database().exists() {
        return Ok(format!("{} is new", data_dir.path().display()));
    }
    data_dir.open_store()?.read_blocking(|db| {
        let all = db.wikis()?;
        for wiki in all.iter().filter(|wiki| wiki.upstream.is_none()) {
            let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
            let whole = folder.is_ours() && folder.repo().join(".git").is_dir();
            ensure!(whole, "{} is missing or incomplete; restore it", folder.path().display());
        }
        if let Some(slug) = &config.root_wiki {
            wikis::find(db, slug)
                .map_err(|error| anyhow::Error::from(error).context("root_wiki"))?;
        }
        Ok(format!("{}, wikis: {}", data_dir.path().display(), all.len()))
    })
}
