//! `ottergate dev`: a running platform with nothing to set up.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::output::say;
use crate::access::{Grant, Levels, Role, Subject};
use crate::config::data_dir::DataDir;
use crate::config::{self, Config, DEFAULT_FILE};
use crate::platform::{ActorContext, grants, users, wikis};
use crate::server;
use crate::store::WikiSettings;

/// Each with their role in the demo wiki. The first is its owner.
const PEOPLE: [(&str, &str, Option<Role>); 4] = [
    ("ann@example.com", "Ann Owner", Some(Role::Owner)),
    ("bo@example.com", "Bo Editor", Some(Role::Editor)),
    ("cy@example.com", "Cy Viewer", Some(Role::Viewer)),
    ("dee@example.com", "Dee Stranger", None),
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

pub fn run(args: Args, file: Option<&Path>) -> Result<()> {
    let given = file.map(|file| Config::load(Some(file))).transpose()?;
    let refusal = "`dev` runs only a config with auth.dev_mode = true; use `ottergate serve`";
    ensure!(given.as_ref().is_none_or(|config| config.auth.dev_mode), refusal);

    let data_dir =
        given.as_ref().map_or(DataDir::new(args.data_dir), |config| config.data_dir.clone());
    let _claim = data_dir.claim_for_server()?;
    let address =
        given.as_ref().map_or((Ipv4Addr::LOCALHOST, args.port).into(), |config| config.listen);
    let listener = server::bind(address)?;
    let file = file.map_or_else(|| data_dir.path().join(DEFAULT_FILE), Path::to_owned);
    let config = match given {
        Some(config) => config,
        None => own_config(&file, listener.local_addr()?.port())?,
    };
    ensure!(config.auth.dev_mode, refusal);
    // It admits only the sample people, so it would shut everyone else out.
    ensure!(
        config.data_dir.shared().is_none(),
        "`dev` keeps its data in a folder, but database.url is set; unset OTTERGATE_DATABASE_URL \
         and OTTERGATE_STORAGE_URL, or use `ottergate serve`"
    );

    let store = config.open_store()?;
    store.write_blocking(|db| seed(&ActorContext::new(db, &config, None)))?;
    let welcome = format!(
        "\nOttergate is running at {}\n\n  The demo wiki  {}\n  \
         Manage it      ottergate --config {} wiki list\n  Stop it        Ctrl-C\n",
        config.public_url,
        config.wiki_url(&"demo".parse()?),
        file.display()
    );
    server::run(config, None, store, listener, || say(welcome))
}

/// The config is a file, so that the other commands can work on the same data. Only the port is
/// rewritten in one that exists.
fn own_config(file: &Path, port: u16) -> Result<Config> {
    let people = PEOPLE.map(|(email, ..)| email);
    let old = if file.exists() {
        ensure!(
            Config::load(Some(file))?.auth.dev_mode,
            "{} is not in dev mode; choose another --data-dir",
            file.display()
        );
        config::read_text(file)?
    } else {
        let auth = format!("dev_mode = true\nallow = {people:?}\noperators = {:?}", &people[..1]);
        format!("data_dir = \".\"\n\n[auth]\n{auth}\n\n[mcp]\nwidget = true\n")
    };
    let sets_address = |line: &&str| {
        matches!(line.split('=').next().map(str::trim), Some("public_url" | "listen"))
    };
    let rest: Vec<&str> = old.lines().filter(|line| !sets_address(line)).collect();
    let text = format!(
        "public_url = \"http://localhost:{port}\"\nlisten = \"127.0.0.1:{port}\"\n{}\n",
        rest.join("\n")
    );
    std::fs::write(file, text).with_context(|| format!("cannot write {}", file.display()))?;
    Config::load(Some(file))
}

/// Only into a database that has nobody in it, so that what was changed stays changed.
fn seed(act @ ActorContext { db, .. }: &ActorContext<'_>) -> Result<()> {
    if !db.users()?.is_empty() {
        return Ok(());
    }
    let slug = "demo".parse()?;
    for (email, name, role) in PEOPLE {
        let user = users::add(act, &email.parse()?, Some(&name.parse()?), None)?;
        match role {
            Some(Role::Owner) => {
                let settings = WikiSettings {
                    name: "Demo".parse()?,
                    upstream: None,
                    levels: Levels::default(),
                };
                wikis::create(act, &slug, &user, &settings)?;
            }
            Some(role) => {
                let grant = Grant { flags: role.flags(), approved: true };
                grants::put(act, &wikis::find(db, &slug)?, &Subject::User(user.id), grant)?;
            }
            None => {}
        }
    }
    Ok(())
}
