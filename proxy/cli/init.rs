//! `ottergate init`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::output::say;
use crate::base::names::PublicUrl;
use crate::config::DEFAULT_FILE;

#[derive(clap::Args)]
pub struct Args {
    /// The address that people will open, such as https://wiki.example.com
    #[arg(long, value_name = "URL")]
    public_url: PublicUrl,
}

pub fn run(Args { public_url }: &Args, file: Option<&Path>) -> Result<()> {
    let path = file.unwrap_or(Path::new(DEFAULT_FILE));
    let is_trial = public_url.is_local() && !public_url.is_https();
    let text = include_str!("ottergate.toml")
        .replace("@PUBLIC_URL@", &public_url.to_string())
        .replace("@AUTHORITY@", &public_url.authority())
        .replace("@PORT@", &if is_trial { public_url.port() } else { 8080 }.to_string());
    let written = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    match written.and_then(|()| File::create_new(path)?.write_all(text.as_bytes())) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{} already exists; edit it, or name another file with --config", path.display())
        }
        outcome => outcome.with_context(|| format!("cannot write {}", path.display()))?,
    }
    say(format!("Wrote {}. Fill in [auth], then run `ottergate check`.", path.display()));
    Ok(())
}
