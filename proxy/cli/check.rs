//! `ottergate check`: whether `serve` would start, and work.

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::future::{join, join_all};
use tokio::runtime::Runtime;

use super::output::say;
use crate::base::secret::{hex, random};
use crate::config::{self, Config, Embeddings, Mail};
use crate::guard::identity::OutsideTokens;
use crate::otterwiki::supervisor::{Python, Readiness, try_otterwiki};
use crate::outbound::{Outbound, smtp};
use crate::platform::{groups, root_wiki, wikis};
use crate::repository::{Folder, Git, sandbox};
use crate::search::semantic::endpoint::Endpoint;
use crate::server::tls;
use crate::sign_in::providers::Provider;
use crate::sign_in::scim;
use crate::store::CertificateFailure;
use crate::store::shared::{Bucket, Shared};

/// What came of checking one subject.
struct Finding {
    subject: &'static str,
    /// What is in order, or else the problem.
    outcome: Result<String>,
}

pub fn run(config: &Config) -> Result<()> {
    let mut problems = Vec::new();
    for Finding { subject, outcome } in findings(config)? {
        match outcome {
            Ok(detail) => say(format!("ok    {subject}: {detail}")),
            Err(error) => problems.push(format!("{error:#}")),
        }
    }
    for note in notes(config) {
        say(format!("note  {note}"));
    }
    ensure!(problems.is_empty(), "{}", problems.join("\nottergate: "));
    Ok(())
}

fn findings(config: &Config) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    let mut add = |subject, outcome| findings.push(Finding { subject, outcome });
    add("config", Ok(format!("{}, listening on {}", config.public_url, config.listen)));
    add("git", Git::find().map(|_| "found".to_owned()));
    add("Otterwiki", check_otterwiki(config));
    add("data", check_data(config));
    // `check_data` has reported a database that cannot be opened, without which there is no bucket.
    if let Some(shared) = config.data_dir.shared()
        && let Ok(bucket) = shared.bucket()
    {
        add("storage", check_storage(shared, bucket));
    }
    for outcome in tls::check(config) {
        add("TLS", outcome);
    }
    match config.auth.ensure_a_way_in() {
        Ok(()) if config.auth.dev_mode => add("sign-in", Ok("dev mode".into())),
        Ok(()) => {}
        Err(error) => add("sign-in", Err(error)),
    }
    if config.auth.passkeys {
        add("sign-in", Ok(format!("passkeys, for {}", config.public_url.host())));
    }
    if config.scim_key.is_some() {
        add("SCIM", Ok(format!("at {}{}", config.public_url, scim::PATH)));
    }
    if let Some(mail) = &config.mail {
        add("mail", check_mail(config, mail));
    }
    for outcome in check_providers_and_issuers(config)? {
        add("sign-in", outcome);
    }
    if let Some(embeddings) = &config.embeddings {
        add("embeddings", check_embeddings(embeddings));
    }
    Ok(findings)
}

fn check_otterwiki(config: &Config) -> Result<String> {
    match Python::look(config.otterwiki.python.as_deref())? {
        Readiness::Ready(python) => {
            let plugins = try_otterwiki(config, &python)?;
            let caveat = if python.has_cleaner() {
                ""
            } else {
                ", which lacks nh3, so pages are not cleaned again; install nh3 there"
            };
            Ok(format!("in {}{caveat}; plugins: {plugins}", python.path().display()))
        }
        Readiness::NotInstalled { venv, .. } => {
            Ok(format!("the first start will install it into {}", venv.display()))
        }
    }
}

fn check_data(config: &Config) -> Result<String> {
    let data_dir = &config.data_dir;
    if !data_dir.has_a_store() {
        return Ok(format!("{} is new", data_dir.path().display()));
    }
    let is_on_this_disk = data_dir.shared().is_none();
    data_dir.open_store()?.read_blocking(|db| {
        let wikis = db.wikis()?;
        for wiki in wikis.iter().filter(|wiki| is_on_this_disk && wiki.upstream.is_none()) {
            let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
            let is_whole = folder.is_ours() && folder.repo().join(".git").is_dir();
            ensure!(is_whole, "{} is missing or incomplete; restore it", folder.path().display());
        }
        if let Some(slug) = &config.root_wiki {
            wikis::find(db, slug).map_err(anyhow::Error::from).context("root_wiki")?;
            root_wiki::check_config(db, config)?;
        }
        let place = if is_on_this_disk {
            data_dir.path().display().to_string()
        } else {
            "PostgreSQL".into()
        };
        Ok(format!("{place}, wikis: {}", wikis.len()))
    })
}

fn check_storage(shared: &Shared, bucket: &Bucket) -> Result<String> {
    let name = format!("checks/{}", hex(&random::<8>()));
    shared.load_keys()?;
    bucket.put(&name, b"text".into())?;
    let is_there = bucket.get(&name)?.is_some() && bucket.list("checks")?.contains(&name);
    bucket.remove(&name)?;
    ensure!(is_there, "what is put in storage.url is not there at once; use a store where it is");
    Ok(format!("the bucket {} can be written, read, listed and cleared", shared.settings.bucket))
}

fn check_mail(config: &Config, mail: &Mail) -> Result<String> {
    let server = format!("{}:{}", mail.host, mail.port);
    let outcome = Runtime::new()?.block_on(smtp::check(config, mail));
    outcome.map_err(|error| anyhow!("mail: {server}: {error:#}"))?;
    let about_login = if mail.login.is_some() { ", and takes the password" } else { "" };
    Ok(format!("{server} answers{about_login}"))
}

/// Asks the sign-in providers and the issuers of outside tokens, all at once.
fn check_providers_and_issuers(config: &Config) -> Result<Vec<Result<String>>> {
    let outbound = Outbound::new(&config.outbound)?;
    let providers = config.auth.providers.iter();
    let providers = join_all(providers.map(|settings| check_provider(config, &outbound, settings)));
    let issuers = OutsideTokens::check(config, &outbound);
    let (providers, issuers) = Runtime::new()?.block_on(join(providers, issuers));
    Ok(providers.into_iter().chain(issuers).collect())
}

async fn check_provider(
    config: &Config,
    outbound: &Outbound,
    settings: &config::Provider,
) -> Result<String> {
    let provider = Provider::new(settings, config, outbound);
    let callback = match provider.atproto() {
        Some(_) => "there is nothing to register".to_owned(),
        None => format!("register the callback URL {}", provider.redirect_uri),
    };
    match provider.check().await {
        Ok(()) => Ok(format!("{} answers; {callback}", settings.id)),
        Err(error) => Err(anyhow!("auth.providers.{}: {error} ({callback})", settings.id)),
    }
}

fn check_embeddings(settings: &Embeddings) -> Result<String> {
    let endpoint = Endpoint::default();
    let vector = Runtime::new()?.block_on(endpoint.embed_query(settings, "text"));
    let vector = vector.map_err(|failure| anyhow!("embeddings: {}", failure.in_detail()))?;
    Ok(format!("{} gives vectors of {} dimensions", settings.model, vector.len()))
}

/// Returns what the operator should know. These do not count as problems, since a service may run
/// `check` before it starts.
fn notes(config: &Config) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(shortfall) = sandbox::shortfall() {
        notes.push(shortfall.to_owned());
    }
    // Errors are ignored here, since `check_data` reports a database that is unfit.
    for failure in certificate_failures(config).unwrap_or_default() {
        notes.push(failure.to_string());
    }
    notes.extend(address_notes(config).unwrap_or_default());
    notes.extend(unclear_groups(config).unwrap_or_default());
    notes.extend(config.warnings().iter().map(ToString::to_string));
    notes
}

/// Returns the orders of certificates that failed, as the server has noted them.
fn certificate_failures(config: &Config) -> Result<Vec<CertificateFailure>> {
    if config.tls.acme.is_none() || !config.data_dir.has_a_store() {
        return Ok(Vec::new());
    }
    config.data_dir.open_store()?.read_blocking(|db| {
        let mut failures = Vec::new();
        if let Some(failure) = db.certificate_failure(config.public_url.host())? {
            failures.push(failure);
        }
        for wiki in db.wikis()? {
            failures.extend(wikis::certificate_failures(db, config, &wiki)?);
        }
        Ok(failures)
    })
}

/// Says whether strangers can share an origin with the rest, and which wikis and pages cannot be
/// opened.
fn address_notes(config: &Config) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    if config.has_wikis_at_paths && config.auth.lets_many_create() {
        let note = "wikis under paths share one origin, so browsers do not keep them apart, and \
                    more than named people can make one; if they may be strangers, narrow \
                    auth.wiki_creators, or wiki_addresses = \"subdomains\"";
        notes.push(note.into());
    }
    if !config.data_dir.has_a_store() {
        return Ok(notes);
    }
    let store = config.data_dir.open_store()?;
    root_wiki::catch_up(&store, config, None)?;
    store.read_blocking(|db| {
        notes.extend(root_wiki::hidden_pages(db, config)?);
        for wiki in db.wikis()? {
            if let Some(why) = wikis::why_unreachable(config, &wiki)
                && !db.domains(wiki.id)?.iter().any(|domain| domain.verified)
            {
                notes.push(why);
            }
        }
        Ok(notes)
    })
}

fn unclear_groups(config: &Config) -> Result<Vec<String>> {
    if !config.data_dir.has_a_store() {
        return Ok(Vec::new());
    }
    Ok(config.open_store()?.read_blocking(|db| groups::doubts(db, &config.auth))?)
}
