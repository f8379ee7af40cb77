//! The command line. Every command works whether or not the server is running.
//!
//! A doc comment on a type that derives one of clap's traits, or on its variants and fields, is
//! help text.

mod check;
mod context;
mod dev;
mod grants;
mod held;
mod init;
mod management_tokens;
mod manual;
mod output;
mod protection;
mod serve;
mod teams;
mod tokens;
mod transfer;
mod users;
mod wikis;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use context::Platform;
use output::say;

use crate::config::Config;
use crate::guard::identity::Keys;
use crate::repository;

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
    #[command(subcommand)]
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
    repository::ignore_personal_config()?;
    let config_file = cli.config.as_deref();
    let config = || Config::load(config_file);
    let platform = || Platform::open(config()?);
    match cli.command {
        Command::Dev(args) => dev::run(args, config_file),
        Command::Init(args) => init::run(&args, config_file),
        Command::Completions { shell } => manual::print_completions(shell),
        Command::Manual { folder } => manual::write_pages(&folder),
        Command::Serve => serve::run(config_file),
        Command::Check => check::run(&config()?),
        Command::Keys(KeysCommand::Rotate) => rotate_keys(&config()?),
        Command::Backup { file } => transfer::backup(&config()?, &file),
        Command::Restore { file, keep_credentials } => {
            transfer::restore(&config()?, &file, keep_credentials)
        }
        Command::Held(command) => held::run(command, &platform()?),
        Command::User(command) => users::run(command, &platform()?),
        Command::Wiki(command) => wikis::run(command, &platform()?),
        Command::Grant(args) => grants::grant(&args, &platform()?),
        Command::Revoke(args) => grants::revoke(&args, &platform()?),
        Command::Protect(args) => protection::protect(&args, &platform()?),
        Command::Unprotect(args) => protection::unprotect(&args, &platform()?),
        Command::Share(args) => protection::share(&args, &platform()?),
        Command::Unshare(args) => protection::unshare(&args, &platform()?),
        Command::Token(command) => tokens::run(command, &platform()?),
        Command::ManagementToken(command) => management_tokens::run(command, &platform()?),
        Command::Team(command) => teams::run(command, &platform()?),
        Command::Explain(args) => grants::explain(&args, &platform()?),
    }
}

fn rotate_keys(config: &Config) -> Result<()> {
    let key = Keys::rotate(&config.data_dir.open_key_ring()?)?;
    say(format!("New sessions and access tokens are signed with {key}"));
    Ok(())
}
