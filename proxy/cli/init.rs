//! `ottergate init`: writes a commented config file, and says what to do next.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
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

pub fn run(args: &Args, config_file: Option<&Path>) -> Result<()> {
    let path = config_file.unwrap_or(Path::new(DEFAULT_FILE));
    match write_new_file(path, &config_text(args)) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{} already exists; edit it, or name another file with --config", path.display())
        }
        outcome => outcome.with_context(|| format!("cannot write {}", path.display()))?,
    }
    say(format!("Wrote {}.", path.display()));
    say_next_steps(args, config_file);
    Ok(())
}

/// Whether the gateway is only tried on this computer, so that browsers reach it with no proxy.
fn is_a_trial(public_url: &PublicUrl) -> bool {
    public_url.is_local() && !public_url.is_https()
}

fn config_text(args: &Args) -> String {
    let public_url = &args.public_url;
    let needs_paths = public_url.is_ip_address() || !public_url.path().is_empty();
    let addresses =
        if needs_paths { "wiki_addresses = \"paths\"" } else { "# wiki_addresses = \"paths\"" };
    let port = if is_a_trial(public_url) { public_url.port() } else { 8080 };
    let mut text = include_str!("ottergate.toml")
        .replace("@PUBLIC_URL@", &public_url.to_string())
        .replace("@AUTHORITY@", &public_url.authority())
        .replace("@ADDRESSES@", addresses)
        .replace("@PORT@", &port.to_string());
    if !public_url.suits_passkeys() {
        text = text.replace("\npasskeys = true", "\n# passkeys = true");
    }
    if let Some(email) = &args.operator {
        let operators = format!("operators = [\"{email}\"]");
        text = text.replace("# operators = [\"ann@example.com\"]", &operators);
    }
    text
}

fn write_new_file(path: &Path, text: &str) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    File::create_new(path)?.write_all(text.as_bytes())
}

fn say_next_steps(args: &Args, config_file: Option<&Path>) {
    if !args.public_url.suits_passkeys() {
        say("Passkeys need https and a name, so add a provider to [auth]. Then run `ottergate \
             check`.");
        return;
    }
    let config_flag = match config_file {
        Some(file) => format!(" --config '{}'", file.display()),
        None => String::new(),
    };
    let you = args.operator.as_ref().map_or("you@example.com", Email::as_str);
    say("\nThe quickest way in is a passkey, which needs no provider:\n");
    if !is_a_trial(&args.public_url) {
        say("  Fill in [tls], or put a proxy with HTTPS in front and name it in trusted_proxies.");
    }
    say(format!("  ottergate user invite {you}{config_flag}   # prints your link"));
    say(format!("  ottergate serve{config_flag}"));
    say("\nOpen the link, make a passkey, and create your first wiki.");
    if args.operator.is_none() {
        say("To manage everyone's wikis and users too, put your address in auth.operators.");
    }
    say("For single sign-on or mail, fill in [auth] or [mail], then run `ottergate check`.");
}
