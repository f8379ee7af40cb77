//! `ottergate check`: whether `serve` would start, and work.

use anyhow::{Result, anyhow, ensure};

use super::output::say;
use crate::base::secret::{hex, random};
use crate::config::Config;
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

pub fn run(config: &Config) -> Result<()> {
    let mut findings = vec![
        ("config", Ok(format!("{}, listening on {}", config.public_url, config.listen))),
        ("git", Git::find().map(|_| "found".to_owned())),
        ("Otterwiki", python(config)),
        ("data", data(config)),
    ];
    findings.extend(storage(config).map(|finding| ("storage", finding)));
    findings.extend(tls::check(config).into_iter().map(|finding| ("TLS", finding)));
    match config.auth.ensure_a_way_in() {
        Ok(()) if config.auth.dev_mode => findings.push(("sign-in", Ok("dev mode".into()))),
        Ok(()) => {}
        Err(error) => findings.push(("sign-in", Err(error))),
    }
    findings.extend(
        config
            .auth
            .passkeys
            .then(|| ("sign-in", Ok(format!("passkeys, for {}", config.public_url.host())))),
    );
    findings.extend(
        config
            .scim_key
            .as_ref()
            .map(|_| ("SCIM", Ok(format!("at {}{}", config.public_url, scim::PATH)))),
    );
    findings.extend(mail(config).map(|finding| ("mail", finding)));
    findings.extend(providers(config)?.into_iter().map(|finding| ("sign-in", finding)));
    findings.extend(embeddings(config).map(|finding| ("embeddings", finding)));
    let mut problems = Vec::new();
    for (subject, finding) in findings {
        match finding {
            Ok(detail) => say(format!("ok    {subject}: {detail}")),
            Err(error) => problems.push(format!("{error:#}")),
        }
    }
    sandbox::shortfall().inspect(|shortfall| say(format!("note  {shortfall}")));
    // Not problems, since a service may run `check` before it starts.
    certificates(config).iter().flatten().for_each(|failure| say(format!("note  {failure}")));
    addresses(config).iter().flatten().for_each(|note| say(format!("note  {note}")));
    unclear_groups(config).iter().flatten().for_each(|note| say(format!("note  {note}")));
    config.warnings().iter().for_each(|warning| say(format!("note  {warning}")));
    ensure!(problems.is_empty(), "{}", problems.join("\nottergate: "));
    Ok(())
}

/// Wikis that cannot be opened, and whether strangers can share an origin with the rest.
fn addresses(config: &Config) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    if config.has_wikis_at_paths && config.auth.lets_many_create() {
        notes.push("wikis under paths share one origin, so browsers do not keep them apart, and more than named people can make one; if they may be strangers, narrow auth.wiki_creators, or wiki_addresses = \"subdomains\"".into());
    }
    if config.data_dir.has_a_store() {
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
            anyhow::Ok(())
        })?;
    }
    Ok(notes)
}

fn unclear_groups(config: &Config) -> Result<Vec<String>> {
    if !config.data_dir.has_a_store() {
        return Ok(Vec::new());
    }
    Ok(config.open_store()?.read_blocking(|db| groups::doubts(db, &config.auth))?)
}

/// The orders that failed, as the server has noted them. `data` reports a database that is unfit.
fn certificates(config: &Config) -> Result<Vec<CertificateFailure>> {
    if config.tls.acme.is_none() || !config.data_dir.has_a_store() {
        return Ok(Vec::new());
    }
    config.data_dir.open_store()?.read_blocking(|db| {
        let mut failures = Vec::from_iter(db.certificate_failure(config.public_url.host())?);
        for wiki in db.wikis()? {
            failures.extend(wikis::certificate_failures(db, config, &wiki)?);
        }
        Ok(failures)
    })
}

fn providers(config: &Config) -> Result<Vec<Result<String>>> {
    let outbound = Outbound::new(&config.outbound)?;
    let try_one = async |settings| {
        let provider = Provider::new(settings, config, &outbound);
        let callback = match provider.atproto() {
            Some(_) => "there is nothing to register".to_owned(),
            None => format!("register the callback URL {}", provider.redirect_uri),
        };
        match provider.check().await {
            Ok(()) => Ok(format!("{} answers; {callback}", settings.id)),
            Err(error) => Err(anyhow!("auth.providers.{}: {error} ({callback})", settings.id)),
        }
    };
    let all = futures_util::future::join_all(config.auth.providers.iter().map(try_one));
    let all = futures_util::future::join(all, OutsideTokens::check(config, &outbound));
    let (providers, issuers) = tokio::runtime::Runtime::new()?.block_on(all);
    Ok(providers.into_iter().chain(issuers).collect())
}

fn mail(config: &Config) -> Option<Result<String>> {
    config.mail.as_ref().map(|mail| {
        let server = format!("{}:{}", mail.host, mail.port);
        let outcome = tokio::runtime::Runtime::new()?.block_on(smtp::check(config, mail));
        outcome.map_err(|error| anyhow!("mail: {server}: {error:#}"))?;
        Ok(format!(
            "{server} answers{}",
            if mail.login.is_some() { ", and takes the password" } else { "" }
        ))
    })
}

fn embeddings(config: &Config) -> Option<Result<String>> {
    config.embeddings.as_ref().map(|settings| {
        let endpoint = Endpoint::default();
        let vector =
            tokio::runtime::Runtime::new()?.block_on(endpoint.embed_query(settings, "text"));
        let vector = vector.map_err(|failure| anyhow!("embeddings: {}", failure.in_detail()))?;
        Ok(format!("{} gives vectors of {} dimensions", settings.model, vector.len()))
    })
}

fn python(config: &Config) -> Result<String> {
    Ok(match Python::look(config.otterwiki.python.as_deref())? {
        Readiness::Ready(python) => {
            let plugins = try_otterwiki(config, &python)?;
            let lack = ", which lacks nh3, so pages are not cleaned again; install nh3 there";
            format!(
                "in {}{}; plugins: {plugins}",
                python.path().display(),
                if python.has_cleaner() { "" } else { lack }
            )
        }
        Readiness::NotInstalled { venv, .. } => {
            format!("the first start will install it into {}", venv.display())
        }
    })
}

fn data(config: &Config) -> Result<String> {
    let data_dir = &config.data_dir;
    if !data_dir.has_a_store() {
        return Ok(format!("{} is new", data_dir.path().display()));
    }
    data_dir.open_store()?.read_blocking(|db| {
        let all = db.wikis()?;
        for wiki in all.iter().filter(|wiki| wiki.upstream.is_none() && data_dir.shared().is_none())
        {
            let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
            let whole = folder.is_ours() && folder.repo().join(".git").is_dir();
            ensure!(whole, "{} is missing or incomplete; restore it", folder.path().display());
        }
        if let Some(slug) = &config.root_wiki {
            wikis::find(db, slug)
                .map_err(|error| anyhow::Error::from(error).context("root_wiki"))?;
            root_wiki::check_config(db, config)?;
        }
        let place = data_dir
            .shared()
            .map_or(data_dir.path().display().to_string(), |_| "PostgreSQL".into());
        Ok(format!("{place}, wikis: {}", all.len()))
    })
}

/// `data` reports a database that cannot be opened.
fn storage(config: &Config) -> Option<Result<String>> {
    let shared = config.data_dir.shared()?;
    let (bucket, name) = (shared.bucket().ok()?, format!("checks/{}", hex(&random::<8>())));
    let probe = || {
        shared.load_keys()?;
        bucket.put(&name, b"text".into())?;
        let is_there = bucket.get(&name)?.is_some() && bucket.list("checks")?.contains(&name);
        bucket.remove(&name)?;
        ensure!(
            is_there,
            "what is put in storage.url is not there at once; use a store where it is"
        );
        Ok(format!(
            "the bucket {} can be written, read, listed and cleared",
            shared.settings.bucket
        ))
    };
    Some(probe())
}
