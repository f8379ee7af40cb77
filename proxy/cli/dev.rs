//! `ottergate dev`: a running platform with nothing to set up.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::output::say;
use crate::access::{Grant, Role, Subject};
use crate::config::data_dir::DataDir;
use crate::config::{self, Config, DEFAULT_FILE};
use crate::platform::wiki_changes::WikiChanges;
use crate::platform::{ActorContext, grants, users, wikis};
use crate::server;

struct SamplePerson {
    email: &'static str,
    name: &'static str,
    /// Their role in the demo wiki.
    role: Option<Role>,
}

/// The first of these creates the demo wiki, and is the operator.
const PEOPLE: [SamplePerson; 4] = [
    SamplePerson { email: "ann@example.com", name: "Ann Owner", role: Some(Role::Owner) },
    SamplePerson { email: "bo@example.com", name: "Bo Editor", role: Some(Role::Editor) },
    SamplePerson { email: "cy@example.com", name: "Cy Viewer", role: Some(Role::Viewer) },
    SamplePerson { email: "dee@example.com", name: "Dee Stranger", role: None },
];

#[derive(clap::Args)]
pub struct Args {
    /// The port on localhost; 0 takes any free one
    #[arg(long, value_name = "N", default_value_t = 8080)]
    port: u16,
    /// Where the sample data and its config file are kept
    #[arg(long, value_name = "DIR", default_value = "dev-data")]
    data_dir: PathBuf,
}

pub fn run(args: Args, config_file: Option<&Path>) -> Result<()> {
    let mut named_config = None;
    let mut data_dir = DataDir::new(args.data_dir);
    let mut address = SocketAddr::from((Ipv4Addr::LOCALHOST, args.port));
    if config_file.is_some() {
        let config = Config::load(config_file)?;
        require_dev_mode(&config)?;
        data_dir = config.data_dir.clone();
        address = config.listen;
        named_config = Some(config);
    }
    let _claim = data_dir.claim_for_server()?;
    let listener = server::bind(address)?;
    let config_file = match config_file {
        Some(file) => file.to_owned(),
        None => data_dir.path().join(DEFAULT_FILE),
    };
    let config = match named_config {
        Some(config) => config,
        None => write_sample_config(&config_file, listener.local_addr()?.port())?,
    };
    require_dev_mode(&config)?;
    // The config admits only the sample people, so on a shared database it would shut everyone else
    // out.
    ensure!(
        config.data_dir.shared().is_none(),
        "`dev` keeps its data in a folder, but database.url is set; unset OTTERGATE_DATABASE_URL \
         and OTTERGATE_STORAGE_URL, or use `ottergate serve`"
    );

    config.data_dir.upgrade_for_server()?;
    let store = config.open_store()?;
    store.write_blocking(|db| seed(&ActorContext::new(db, &config, None)))?;
    let welcome = format!(
        "\nOttergate is running at {}\n\n  The demo wiki  {}\n  \
         Manage it      ottergate --config {} wiki list\n  Stop it        Ctrl-C\n",
        config.public_url,
        config.wiki_url(&"demo".parse()?),
        config_file.display()
    );
    server::run(config, None, store, listener, || say(welcome))
}

fn require_dev_mode(config: &Config) -> Result<()> {
    ensure!(
        config.auth.dev_mode,
        "`dev` runs only a config with auth.dev_mode = true; use `ottergate serve`"
    );
    Ok(())
}

/// Writes the config to `file` and loads it. It is a file so that the other commands can work on
/// the same data. In a file that exists, only the address is rewritten.
fn write_sample_config(file: &Path, port: u16) -> Result<Config> {
    let settings = if file.exists() {
        ensure!(
            Config::load(Some(file))?.auth.dev_mode,
            "{} is not in dev mode; choose another --data-dir",
            file.display()
        );
        config::read_text(file)?
    } else {
        sample_settings()
    };
    let other_lines: Vec<&str> = settings.lines().filter(|line| !sets_address(line)).collect();
    let text = format!(
        "public_url = \"http://localhost:{port}\"\nlisten = \"127.0.0.1:{port}\"\n{}\n",
        other_lines.join("\n")
    );
    std::fs::write(file, text).with_context(|| format!("cannot write {}", file.display()))?;
    Config::load(Some(file))
}

fn sample_settings() -> String {
    let people = PEOPLE.map(|person| person.email);
    let auth = format!("dev_mode = true\nallow = {people:?}\noperators = {:?}", &people[..1]);
    format!("data_dir = \".\"\n\n[auth]\n{auth}\n\n[mcp]\nwidget = true\n")
}

fn sets_address(line: &str) -> bool {
    let key = line.split('=').next().unwrap_or_default();
    matches!(key.trim(), "public_url" | "listen")
}

/// Adds the sample people and the demo wiki. A database that has anyone in it is left alone, so
/// that what was changed stays changed.
fn seed(act: &ActorContext<'_>) -> Result<()> {
    if !act.db.users()?.is_empty() {
        return Ok(());
    }
    let slug = "demo".parse()?;
    for SamplePerson { email, name, role } in PEOPLE {
        let user = users::add(act, &email.parse()?, Some(&name.parse()?), None)?;
        match role {
            Some(Role::Owner) => {
                let demo = WikiChanges { name: Some("Demo".into()), ..WikiChanges::default() };
                wikis::create(act, &slug, &user, &demo.settings_for_new_wiki(&slug)?)?;
            }
            Some(role) => {
                let grant = Grant { flags: role.flags(), approved: true };
                grants::put(act, &wikis::find(act.db, &slug)?, &Subject::User(user.id), grant)?;
            }
            None => {}
        }
    }
    Ok(())
}
