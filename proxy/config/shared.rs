//! The `[database]` and `[storage]` tables: what several gateways share.

use std::time::Duration;

use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use url::Url;

use super::Roots;
use super::section::Section;
use crate::base::clock::days;
use crate::store::shared::Settings;

const EXAMPLE: &str = "postgres://ottergate@db.example.com/ottergate";

/// `None` for one machine. `roots` are `outbound.ca_file`'s.
pub(super) fn read(
    mut database: Section<'_>,
    mut storage: Section<'_>,
    roots: &Roots,
) -> Option<Settings> {
    let (url, place) = (database.text("url"), storage.text("url"));
    match (&url, &place) {
        (Some(_), None) => storage.problem(
            "url",
            "is missing; with database.url, set it to a place like s3://BUCKET/PREFIX",
        ),
        (None, Some(_)) => database.problem(
            "url",
            format!("is missing; with storage.url, set it to an address like {EXAMPLE}"),
        ),
        _ => {}
    }
    let server = url.and_then(|url| server(&url).map_err(|why| database.problem("url", why)).ok());
    let place = place.and_then(|url| bucket(&url).map_err(|why| storage.problem("url", why)).ok());
    let (password, own_roots) = (database.secret("password"), database.roots("ca_file"));
    let connections = database.number("connections", 4..=500, 16) as usize;
    let endpoint = storage.parsed_with("endpoint", |text| {
        let is_fit = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && url.username().is_empty()
                && url.password().is_none()
        };
        text.parse()
            .ok()
            .filter(is_fit)
            .ok_or("must be a URL like https://s3.example.com, with no password")
    });
    let keep = days(storage.number("keep_days", 1..=3650, 7));
    let (mut server, (bucket, prefix)) = server.zip(place)?;
    if let Some(password) = password {
        server.password(password.expose());
    }
    Some(Settings {
        database: server,
        database_roots: own_roots.0,
        connections,
        bucket,
        prefix,
        endpoint,
        outbound_roots: roots.0.clone(),
        keep,
    })
}

/// No message shows the address, which can hold a password.
fn server(url: &str) -> Result<tokio_postgres::Config, String> {
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        return Err(format!("must be an address like {EXAMPLE}"));
    }
    let (start, query) =
        url.rsplit_once('?').filter(|(_, query)| !query.contains('@')).unwrap_or((url, ""));
    let (modes, rest): (Vec<&str>, Vec<&str>) =
        query.split('&').partition(|pair| pair.starts_with("sslmode="));
    if rest.iter().any(|pair| pair.starts_with("sslrootcert=")) {
        return Err("has sslrootcert; name that file in database.ca_file".into());
    }
    let unfit = |_| {
        format!(
            "is not an address like {EXAMPLE}; percent-encode a password, and remove what PostgreSQL's own options are not"
        )
    };
    let mut config: tokio_postgres::Config =
        format!("{start}?{}", rest.join("&")).trim_end_matches('?').parse().map_err(unfit)?;
    if config.get_hosts().is_empty() {
        return Err(format!("names no host; write it like {EXAMPLE}"));
    }
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost"
                || name.parse::<std::net::IpAddr>().is_ok_and(|one| one.is_loopback())
        }
        Host::Unix(_) => true,
    };
    let mode = match modes.last().map(|pair| &pair["sslmode=".len()..]) {
        Some("disable") => SslMode::Disable,
        None if config.get_hosts().iter().all(is_local)
            && config.get_hostaddrs().iter().all(|one| one.is_loopback())
            && config.get_ssl_mode() != SslMode::Require =>
        {
            SslMode::Disable
        }
        None | Some("require" | "verify-ca" | "verify-full") => SslMode::Require,
        Some(_) => {
            return Err("must have sslmode=verify-full, or for no TLS sslmode=disable".into());
        }
    };
    // A standby could be behind a revocation.
    config.ssl_mode(mode).target_session_attrs(TargetSessionAttrs::ReadWrite);
    config.connect_timeout(Duration::from_secs(4)).tcp_user_timeout(Duration::from_secs(15));
    config.keepalives_idle(Duration::from_secs(30));
    if config.get_application_name().is_none() {
        config.application_name("ottergate");
    }
    Ok(config)
}

fn bucket(url: &str) -> Result<(String, String), &'static str> {
    let rest = url.strip_prefix("s3://").unwrap_or_default();
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let is_plain = |name: &str| {
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    };
    if bucket.is_empty()
        || prefix.trim_matches('/').contains("//")
        || !is_plain(bucket)
        || !prefix.split('/').all(|part| is_plain(part) && !part.starts_with('.'))
    {
        return Err(
            "must be a place like s3://BUCKET/PREFIX, of letters, digits, '-', '_' and '.'; a server's address goes in storage.endpoint",
        );
    }
    Ok((bucket.into(), prefix.trim_matches('/').into()))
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
            let config = server(&format!("postgres://ann@{place}")).unwrap();
            assert_eq!(config.get_ssl_mode(), mode, "{place}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_password_turns_tls_off_or_shows_in_a_message(
            odd in "(\\?|&|/|:|#|%|=|sslmode=disable|localhost){0,5}",
        ) {
            match server(&format!("postgres://ann:hunter2{odd}@db.test/a")) {
                Ok(config) => prop_assert_eq!(config.get_ssl_mode(), SslMode::Require),
                Err(message) => prop_assert!(!message.contains("hunter2")),
            }
        }

        #[test]
        fn a_prefix_never_leads_out_of_itself(path in "(/|\\.|a|%2e|\\\\|\\?){0,8}") {
            if let Ok((_, prefix)) = bucket(&format!("s3://wikis/{path}")) {
                let parsed = object_store::path::Path::parse(&prefix).map(String::from).ok();
                prop_assert_eq!(parsed, Some(prefix));
            }
        }
    }
}
