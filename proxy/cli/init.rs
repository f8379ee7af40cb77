//! `ottergate init`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::output::say;
use crate::base::names::{Email, PublicUrl};
use crate::config::DEFAULT_FILE;

#[derive(clap::Args)]
pub struct Args {
    /// The address that people will open, such as https://wiki.example.com
    #[arg(long, value_name = "URL")]
    public_url: PublicUrl,
    /// Your address: it makes you the operator
    #[arg(long, value_name = "EMAIL")]
    operator: Option<Email>,
}

pub fn run(Args { public_url, operator }: &Args, file: Option<&Path>) -> Result<()> {
    let path = file.unwrap_or(Path::new(DEFAULT_FILE));
    let is_trial = public_url.is_local() && !public_url.is_https();
    let needs_paths = public_url.is_ip_address() || !public_url.path().is_empty();
    let has_passkeys = public_url.suits_passkeys();
    let mut text = include_str!("ottergate.toml")
        .replace("@PUBLIC_URL@", &public_url.to_string())
        .replace("@AUTHORITY@", &public_url.authority())
        .replace(
            "@ADDRESSES@",
            if needs_paths { "wiki_addresses = \"paths\"" } else { "# wiki_addresses = \"paths\"" },
        )
        .replace("@PORT@", &if is_trial { public_url.port() } else { 8080 }.to_string());
    if !has_passkeys {
        text = text.replace("\npasskeys = true", "\n# passkeys = true");
    }
    if let Some(email) = operator {
        text = text
            .replace("# operators = [\"ann@example.com\"]", &format!("operators = [\"{email}\"]"));
    }
    let written = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    match written.and_then(|()| File::create_new(path)?.write_all(text.as_bytes())) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{} already exists; edit it, or name another file with --config", path.display())
        }
        outcome => outcome.with_context(|| format!("cannot write {}", path.display()))?,
    }
    say(format!("Wrote {}.", path.display()));
    if !has_passkeys {
        say(
            "Passkeys need https and a name, so add a provider to [auth]. Then run `ottergate check`.",
        );
        return Ok(());
    }
    let config = file.map(|file| format!(" --config '{}'", file.display())).unwrap_or_default();
    let you = operator.as_ref().map_or("you@example.com", Email::as_str);
    say("\nThe quickest way in is a passkey, which needs no provider:\n");
    if !is_trial {
        say("  Fill in [tls], or put a proxy with HTTPS in front and name it in trusted_proxies.");
    }
    say(format!("  ottergate user invite {you}{config}   # prints your link"));
    say(format!("  ottergate serve{config}"));
    say("\nOpen the link, make a passkey, and create your first wiki.");
    if operator.is_none() {
        say("To manage everyone's wikis and users too, put your address in auth.operators.");
    }
    say("For single sign-on or mail, fill in [auth] or [mail], then run `ottergate check`.");
    Ok(())
}
