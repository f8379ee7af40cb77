//! The `[database]` and `[storage]` tables: the PostgreSQL server and the bucket that several
//! gateways share.

use std::time::Duration;

use tokio_postgres::Config as PostgresConfig;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use url::Url;

use super::Roots;
use super::addresses::{is_this_machine, is_web_url};
use super::section::Section;
use crate::base::clock::days;
use crate::store::shared::Settings;

const EXAMPLE_URL: &str = "postgres://ottergate@db.example.com/ottergate";

/// Returns `None` if the gateway keeps its data on its own machine.
pub(super) fn read(
    mut database: Section<'_>,
    mut storage: Section<'_>,
    outbound_roots: &Roots,
) -> Option<Settings> {
    let database_url = database.text("url");
    let storage_url = storage.text("url");
    if database_url.is_some() && storage_url.is_none() {
        storage.problem(
            "url",
            "is missing; with database.url, set it to a place like s3://BUCKET/PREFIX",
        );
    }
    if storage_url.is_some() && database_url.is_none() {
        database.problem(
            "url",
            format!("is missing; with storage.url, set it to an address like {EXAMPLE_URL}"),
        );
    }
    let postgres =
        database_url.and_then(|url| database.ok_or_problem("url", postgres_config(&url)));
    let place = storage_url.and_then(|url| storage.ok_or_problem("url", place_in_bucket(&url)));
    let password = database.secret("password");
    let database_roots = database.roots("ca_file");
    let connections = database.number("connections", 4..=500, 16) as usize;
    let endpoint = storage.parsed_with("endpoint", storage_endpoint);
    let pack_retention = days(storage.number("keep_days", 1..=3650, 7));

    let mut postgres = postgres?;
    let PlaceInBucket { bucket, prefix } = place?;
    if let Some(password) = password {
        postgres.password(password.expose());
    }
    Some(Settings {
        database: postgres,
        database_roots: database_roots.certificates,
        connections,
        bucket,
        prefix,
        endpoint,
        outbound_roots: outbound_roots.certificates.clone(),
        pack_retention,
    })
}

/// Parses `database.url`. No error quotes the URL, since it can hold a password.
fn postgres_config(url: &str) -> Result<PostgresConfig, String> {
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        return Err(format!("must be an address like {EXAMPLE_URL}"));
    }
    // A `?` that comes before an `@` is part of the password, and starts no query.
    let (before_query, query) = match url.rsplit_once('?') {
        Some((before_query, query)) if !query.contains('@') => (before_query, query),
        _ => (url, ""),
    };
    // `sslmode` is taken out and judged here, since tokio-postgres does not know all its values.
    let mut sslmode = None;
    let mut other_options = Vec::new();
    for option in query.split('&') {
        match option.strip_prefix("sslmode=") {
            Some(value) => sslmode = Some(value),
            None => other_options.push(option),
        }
    }
    if other_options.iter().any(|option| option.starts_with("sslrootcert=")) {
        return Err("has sslrootcert; name that file in database.ca_file".into());
    }
    let without_sslmode = format!("{before_query}?{}", other_options.join("&"));
    let Ok(mut config) = without_sslmode.trim_end_matches('?').parse::<PostgresConfig>() else {
        return Err(format!(
            "is not an address like {EXAMPLE_URL}; percent-encode a password, and remove what \
             PostgreSQL's own options are not"
        ));
    };
    if config.get_hosts().is_empty() {
        return Err(format!("names no host; write it like {EXAMPLE_URL}"));
    }

    let ssl_mode = choose_ssl_mode(sslmode, &config)?;
    config.ssl_mode(ssl_mode);
    // Only the primary is used, since a standby could be behind a revocation.
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    config.connect_timeout(Duration::from_secs(4));
    config.tcp_user_timeout(Duration::from_secs(15));
    config.keepalives_idle(Duration::from_secs(30));
    if config.get_application_name().is_none() {
        config.application_name("ottergate");
    }
    Ok(config)
}

/// Requires TLS, unless the URL's `sslmode` turns it off, or the URL has no `sslmode` and the
/// server is on this machine.
fn choose_ssl_mode(
    sslmode: Option<&str>,
    config: &PostgresConfig,
) -> Result<SslMode, &'static str> {
    match sslmode {
        Some("disable") => Ok(SslMode::Disable),
        None if is_on_this_machine(config) && config.get_ssl_mode() != SslMode::Require => {
            Ok(SslMode::Disable)
        }
        None | Some("require" | "verify-ca" | "verify-full") => Ok(SslMode::Require),
        Some(_) => Err("must have sslmode=verify-full, or for no TLS sslmode=disable"),
    }
}

fn is_on_this_machine(config: &PostgresConfig) -> bool {
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => is_this_machine(name),
        Host::Unix(_) => true,
    };
    config.get_hosts().iter().all(is_local)
        && config.get_hostaddrs().iter().all(|address| address.is_loopback())
}

/// The two parts of `s3://BUCKET/PREFIX`.
struct PlaceInBucket {
    bucket: String,
    /// The prefix has no slash at either end, and may be empty.
    prefix: String,
}

/// Parses `storage.url`.
fn place_in_bucket(url: &str) -> Result<PlaceInBucket, &'static str> {
    let rest = url.strip_prefix("s3://").unwrap_or_default();
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let prefix = prefix.trim_matches('/');
    let is_plain = |name: &str| {
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    };
    let is_valid_bucket = !bucket.is_empty() && is_plain(bucket);
    let is_valid_prefix = !prefix.contains("//")
        && prefix.split('/').all(|part| is_plain(part) && !part.starts_with('.'));
    if !is_valid_bucket || !is_valid_prefix {
        return Err(
            "must be a place like s3://BUCKET/PREFIX, of letters, digits, '-', '_' and '.'; a \
             server's address goes in storage.endpoint",
        );
    }
    Ok(PlaceInBucket { bucket: bucket.into(), prefix: prefix.into() })
}

fn storage_endpoint(text: &str) -> Result<Url, &'static str> {
    match text.parse::<Url>() {
        Ok(url) if is_web_url(&url) && url.username().is_empty() && url.password().is_none() => {
            Ok(url)
        }
        _ => Err("must be a URL like https://s3.example.com, with no password"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_this_machine_is_reached_without_tls_unless_that_is_asked_for() {
        for (place, mode) in [
            ("localhost/a", SslMode::Disable),
            ("[::1]:5433,127.0.0.1/a", SslMode::Disable),
            ("%2Frun%2Fpostgresql/a", SslMode::Disable),
            ("db.test/a?sslmode=disable", SslMode::Disable),
            ("db.test/a", SslMode::Require),
            ("localhost.test/a", SslMode::Require),
            ("localhost,db.test/a", SslMode::Require),
            ("localhost/a?host=db.test", SslMode::Require),
            ("localhost/a?hostaddr=192.0.2.1", SslMode::Require),
            ("localhost/a?sslmode=verify-full", SslMode::Require),
            ("db.test/a?sslmode=disable&sslmode=require", SslMode::Require),
        ] {
            let config = postgres_config(&format!("postgres://ann@{place}")).unwrap();
            assert_eq!(config.get_ssl_mode(), mode, "{place}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_password_turns_tls_off_or_shows_in_a_message(
            odd in "(\\?|&|/|:|#|%|=|sslmode=disable|localhost){0,5}",
        ) {
            match postgres_config(&format!("postgres://ann:hunter2{odd}@db.test/a")) {
                Ok(config) => prop_assert_eq!(config.get_ssl_mode(), SslMode::Require),
                Err(message) => prop_assert!(!message.contains("hunter2")),
            }
        }

        #[test]
        fn a_prefix_never_leads_out_of_itself(path in "(/|\\.|a|%2e|\\\\|\\?){0,8}") {
            let url = format!("s3://wikis/{path}");
            if let Ok(PlaceInBucket { prefix, .. }) = place_in_bucket(&url) {
                let parsed = object_store::path::Path::parse(&prefix).map(String::from).ok();
                prop_assert_eq!(parsed, Some(prefix));
            }
        }
    }
}
