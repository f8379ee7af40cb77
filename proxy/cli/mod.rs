//! The command line. Every command works whether or not the server is running.

mod check;
mod dev;
mod grants;
mod held;
mod init;
mod management_tokens;
mod manual;
mod output;
mod protection;
mod teams;
mod tokens;
mod transfer;
mod users;
mod wikis;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::access::{Area, Exclusion, Standing, Subject};
use crate::config::Config;
use crate::platform::protection::{Purpose, Survey, with_survey};
use crate::platform::standings::Welcome;
use crate::platform::{self, ActorContext, drafts};
use crate::server;
use crate::store::{Db, Store, Wiki};

/// Runs Otterwikis behind sign-in and access control.
///
/// To try it, run `ottergate dev`.
#[derive(Parser)]
#[command(name = "ottergate", version, max_term_width = 100)]
struct Cli {
    /// The config file [default: ottergate.toml, here or in /etc/ottergate]
    #[arg(long, global = true, env = "OTTERGATE_CONFIG", value_name = "FILE", display_order = 900)]
    config: Option<PathBuf>,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Try Ottergate on this computer, with sample people and a wiki named demo
    Dev(dev::Args),
    /// Write a commented config file
    Init(init::Args),
    /// Run the gateway. SIGHUP reloads its config
    Serve,
    /// Check the config, the sign-in providers, mail, the data, git and Python
    Check,
    /// Write all the data to one file, while the server runs or not
    Backup {
        /// A new file, like ottergate-backup.tar.gz. It holds the signing keys
        file: PathBuf,
    },
    /// Fill an empty data folder or database from a backup
    Restore {
        /// A file that `backup` wrote
        file: PathBuf,
        /// Leave sessions, tokens and links working. For a planned move, when nothing has been
        /// revoked since the backup
        #[arg(long)]
        keep_credentials: bool,
    },
    /// List, confirm and end the credentials that `restore` has brought back
    #[command(subcommand)]
    Held(held::Command),
    /// Invite, add, list, disable and sign out users
    #[command(subcommand)]
    User(users::Command),
    /// Keep groups of people here, for grants to name as team:NAME
    #[command(subcommand, alias = "group")]
    Team(teams::Command),
    /// Create, list, change, delete, import and export wikis
    #[command(subcommand)]
    Wiki(wikis::Command),
    /// Give someone a role in a wiki, in place of the grant that they had
    Grant(grants::GrantArgs),
    /// Take a grant away, with effect from the next request
    Revoke(grants::RevokeArgs),
    /// Let only some read or change a page or a folder; or list the rules
    Protect(protection::ProtectArgs),
    /// Remove a page's or a folder's rule
    Unprotect(protection::UnprotectArgs),
    /// Print a link that shows one page to someone with no account; or list the links
    Share(protection::ShareArgs),
    /// Revoke a share link
    Unshare(protection::UnshareArgs),
    /// Create, list and revoke tokens for scripts and agents
    #[command(subcommand)]
    Token(tokens::Command),
    /// Create, list and revoke tokens for scripts that call the management API
    #[command(subcommand)]
    ManagementToken(management_tokens::Command),
    /// Show what someone may do in a wiki, and which rule says so
    Explain(grants::ExplainArgs),
    /// Manage the keys that sign sessions and access tokens
    #[command(subcommand)]
    Keys(KeysCommand),
    /// Print the script that completes these commands in a shell
    Completions { shell: manual::Shell },
    /// Write the man pages into a folder
    #[command(hide = true)]
    Manual { folder: PathBuf },
}

#[derive(Subcommand)]
enum KeysCommand {
    /// Sign with a new key from now on. The old ones still verify, so nobody is signed out
    Rotate,
}

/// What the commands that manage data work on.
struct Platform {
    config: Config,
    store: Store,
}

impl Platform {
    fn change<T>(
        &self,
        job: impl FnOnce(&ActorContext<'_>) -> platform::Result<T>,
    ) -> platform::Result<T> {
        let job = |db: &Db<'_>| job(&ActorContext::new(db, &self.config, None));
        let (outcome, wikis) = self.store.write_blocking(|db| drafts::watching(db, job))?;
        drafts::end_in(&self.store, &wikis);
        Ok(outcome)
    }

    /// For a command that reads a wiki's pages.
    fn fetch(&self, slug: &crate::base::names::Slug) -> Result<()> {
        let wiki = self.store.read_blocking(|db| platform::wikis::find(db, slug))?;
        crate::repository::replica::bring(&self.config.data_dir, &wiki)
    }

    /// Changes a wiki's rules or links at `area`, while no write can land in it.
    fn change_at<T>(
        &self,
        slug: &crate::base::names::Slug,
        area: &Area,
        purpose: Purpose,
        job: impl Fn(&ActorContext<'_>, &Wiki, &Survey) -> platform::Result<T>,
    ) -> platform::Result<T> {
        let wiki = self.store.read_blocking(|db| platform::wikis::find(db, slug))?;
        with_survey(&self.store, &self.config, &wiki, area, purpose, |survey| {
            self.change(|act| job(act, &platform::wikis::find(act.db, slug)?, survey))
        })
    }

    /// Says what still keeps `who` from using what they have just been given.
    fn warn_of_obstacles(&self, who: &Subject) -> Result<()> {
        let (welcome, user) = self.store.read_blocking(|db| {
            let user = db.user_named(who)?;
            let act = ActorContext::new(db, &self.config, None);
            Welcome::of(&act, who, user.as_ref()).map(|welcome| (welcome, user))
        })?;
        let auth = &self.config.auth;
        let invite = format!("run `ottergate user invite {who}`");
        let is_new = !who.is_shared() && user.is_none_or(|user| !user.has_signed_in);
        let is_turned_away = welcome.standing == Some(Standing::Out(Exclusion::NotAdmitted));
        match welcome.obstacle {
            Some(_) if is_turned_away && !welcome.can_sign_in => {
                let or = if auth.passkeys { format!("{invite}, ") } else { String::new() };
                let by_grant = match auth.admission.takes_guests() {
                    true => "share a wiki with them",
                    false => "set auth.allow_invited",
                };
                eprintln!("{who} cannot sign in yet: {or}add them to auth.allow, or {by_grant}.");
            }
            Some(obstacle) => eprintln!("{who}: {obstacle}"),
            None if is_new && auth.needs_a_link_to_get_in() && auth.passkeys => {
                eprintln!("{who} has no passkey yet: for a link to make one, {invite}.");
            }
            None => {}
        }
        Ok(())
    }

    fn refresh_handle(&self, subject: &Subject) -> anyhow::Result<()> {
        if !matches!(subject, Subject::Handle(_)) {
            return Ok(());
        }
        let Self { config, store } = self;
        let outbound = crate::outbound::Outbound::new(&config.outbound)?;
        let refresh = crate::sign_in::providers::refresh_handle(config, &outbound, store, subject);
        tokio::runtime::Runtime::new()?.block_on(refresh)
    }
}

/// Runs the `ottergate` program with this process's arguments.
pub fn run() -> ExitCode {
    match dispatch(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("ottergate: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(cli: Cli) -> Result<()> {
    crate::repository::ignore_personal_config()?;
    let file = cli.config.as_deref();
    let platform = || -> Result<Platform> {
        let config = Config::load(file)?;
        Ok(Platform { store: config.open_store()?, config })
    };
    match cli.command {
        Command::Dev(args) => dev::run(args, file),
        Command::Init(args) => init::run(&args, file),
        Command::Completions { shell } => manual::print_completions(shell),
        Command::Manual { folder } => manual::write_pages(&folder),
        Command::Serve => serve(file),
        Command::Check => check::run(&Config::load(file)?),
        Command::Keys(KeysCommand::Rotate) => {
            let data_dir = Config::load(file)?.data_dir;
            data_dir.shared().map(|shared| shared.open()).transpose()?;
            let key = crate::guard::identity::Keys::rotate(&data_dir.key_ring())?;
            output::say(format!("New sessions and access tokens are signed with {key}"));
            Ok(())
        }
        Command::Backup { file: to } => transfer::backup(&Config::load(file)?, &to),
        Command::Restore { file: from, keep_credentials } => {
            transfer::restore(&Config::load(file)?, &from, keep_credentials)
        }
        Command::Held(command) => held::run(command, &platform()?),
        Command::User(command) => users::run(command, &platform()?),
        Command::Wiki(command) => wikis::run(command, &platform()?),
        Command::Grant(args) => grants::grant(&args, &platform()?),
        Command::Revoke(args) => grants::revoke(&args, &platform()?),
        Command::Protect(args) => protection::protect(args, &platform()?),
        Command::Unprotect(args) => protection::unprotect(&args, &platform()?),
        Command::Share(args) => protection::share(&args, &platform()?),
        Command::Unshare(args) => protection::unshare(&args, &platform()?),
        Command::Token(command) => tokens::run(command, &platform()?),
        Command::ManagementToken(command) => management_tokens::run(command, &platform()?),
        Command::Team(command) => teams::run(command, &platform()?),
        Command::Explain(args) => grants::explain(&args, &platform()?),
    }
}

fn serve(file: Option<&Path>) -> Result<()> {
    let file = file.map(Path::to_owned);
    let load = move || {
        let config = Config::load(file.as_deref())?;
        config.auth.ensure_a_way_in().map(|()| config)
    };
    let config = load()?;
    let _claim = config.data_dir.claim_for_server()?;
    let listener = server::bind(config.listen)?;
    config.data_dir.shared().map(|shared| shared.open_and_upgrade()).transpose()?;
    let store = config.open_store()?;
    let url = config.public_url.clone();
    let ready = || output::say(format!("Ottergate is running at {url}"));
    server::run(config, Some(Arc::new(load)), store, listener, ready)
}
