//! Requests that the gateway makes. All are bounded in size and time.
//!
//! A URL that a user chose goes through `guarded`. The address is judged where the name is
//! resolved, so the address that was judged is the one connected to.

mod address;
mod dns;
pub mod explanation;
pub mod issuer;
pub mod smtp;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use address::AddressRule;
use anyhow::{Context, Result, bail, ensure};
pub use dns::Dns;
use http::header::{ACCEPT, LOCATION};
use http::{HeaderMap, Method, StatusCode};
use reqwest::dns::{Name, Resolve, Resolving};
use reqwest::{Client, RequestBuilder};
use serde::de::DeserializeOwned;
use url::{Host, Url};

use crate::config;

const TIME_LIMIT: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 1 << 20;
/// Anyone can have the gateway ask a server of theirs, many times at once.
const MAX_GUARDED_BYTES: usize = 64 << 10;
const MAX_REDIRECTS: usize = 3;
const NOT_PERMITTED: &str = "is not a public HTTPS address";

#[derive(Clone)]
pub struct Outbound {
    pub dns: Dns,
    pub tls: rustls::ClientConfig,
    rule: AddressRule,
    configured: Client,
    guarded_https: Client,
    guarded_http: Client,
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    host: String,
    /// Those that the request had.
    secrets: Vec<String>,
    /// A server that a user chose may be one whose answers they must not read.
    is_quotable: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot reach {0}: it took too long")]
pub struct TimedOut(String);

impl Outbound {
    pub fn new(settings: &config::Outbound) -> Result<Self> {
        let tls = crate::base::tls::client_config(&settings.roots.0)?;
        let (dns, rule) =
            (Dns::new(settings.dns_server), AddressRule { widened: settings.allow.clone() });
        let client = || {
            Client::builder()
                .tls_backend_preconfigured(tls.clone())
                .user_agent(concat!("Ottergate/", env!("CARGO_PKG_VERSION")))
                .redirect(reqwest::redirect::Policy::none())
                // These requests are rare, and one on a connection that has gone stale would fail.
                .pool_max_idle_per_host(0)
                .timeout(TIME_LIMIT)
        };
        // A proxy would resolve the name itself, out of the rule's sight.
        let guarded = |encrypted| {
            let resolver = CheckedResolver { dns: dns.clone(), rule: rule.clone(), encrypted };
            client().no_proxy().dns_resolver(Arc::new(resolver)).build()
        };
        Ok(Self {
            configured: client().build()?,
            guarded_https: guarded(true)?,
            guarded_http: guarded(false)?,
            dns,
            rule,
            tls,
        })
    }

    /// A request to a server that the operator configured, or that such a server named.
    pub fn configured(&self, method: Method, url: &Url) -> RequestBuilder {
        self.configured.request(method, url.clone()).header(ACCEPT, "application/json")
    }

    /// A request to a URL that a user chose. It follows no redirect.
    pub fn guarded(&self, method: Method, url: &Url) -> Result<RequestBuilder> {
        let (client, encrypted) = match url.scheme() {
            "https" => (&self.guarded_https, true),
            "http" => (&self.guarded_http, false),
            other => bail!("a {other}: URL {NOT_PERMITTED}"),
        };
        // An address in the URL itself never reaches the resolver.
        let permitted = match url.host() {
            Some(Host::Domain(_)) => encrypted || !self.rule.widened.is_empty(),
            Some(Host::Ipv4(address)) => self.rule.permits(address.into(), encrypted),
            Some(Host::Ipv6(address)) => self.rule.permits(address.into(), encrypted),
            None => false,
        };
        let has_user = !url.username().is_empty() || url.password().is_some();
        ensure!(permitted && !has_user, "{} {NOT_PERMITTED}", url.origin().ascii_serialization());
        Ok(client.request(method, url.clone()).header(ACCEPT, "application/json, */*;q=0.1"))
    }

    /// A guarded GET that follows a few redirects, and judges each.
    pub async fn follow(&self, url: &Url) -> Result<Reply> {
        let walk = async {
            let mut url = url.clone();
            for _ in 0..=MAX_REDIRECTS {
                let reply = send_guarded(self.guarded(Method::GET, &url)?).await?;
                match reply.headers.get(LOCATION).filter(|_| reply.status.is_redirection()) {
                    Some(location) => url = url.join(location.to_str()?)?,
                    None => return Ok(reply),
                }
            }
            bail!("it redirects more than {MAX_REDIRECTS} times")
        };
        tokio::time::timeout(TIME_LIMIT, walk).await.context("it took too long")?
    }
}

/// For a server that the operator chose.
pub async fn send(request: RequestBuilder) -> Result<Reply> {
    Ok(Reply { is_quotable: true, ..send_for_up_to(MAX_BYTES, request).await? })
}

/// For a server that a user chose.
pub async fn send_guarded(request: RequestBuilder) -> Result<Reply> {
    send_for_up_to(MAX_GUARDED_BYTES, request).await
}

/// Errors name the host and no more of the URL, which may hold a secret.
pub async fn send_for_up_to(max_bytes: usize, request: RequestBuilder) -> Result<Reply> {
    let (client, request) = request.build_split();
    let request = request.map_err(reqwest::Error::without_url)?;
    let host = request.url().authority().rsplit('@').next().unwrap_or_default().to_owned();
    let failed = |error: reqwest::Error| {
        if error.is_timeout() {
            return TimedOut(host.clone()).into();
        }
        let cause = anyhow::Error::from(error.without_url()).root_cause().to_string();
        let is_unknown = cause.contains("UnknownIssuer");
        let advice = if is_unknown { "; name a private CA in outbound.ca_file" } else { "" };
        anyhow::anyhow!("cannot reach {host}: {cause}{advice}")
    };
    let secrets = explanation::secrets_of(&request);
    let mut response = client.execute(request).await.map_err(failed)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        ensure!(body.len() + chunk.len() <= max_bytes, "the answer of {host} is too large");
        body.extend_from_slice(&chunk);
    }
    Ok(Reply {
        status: response.status(),
        headers: std::mem::take(response.headers_mut()),
        body,
        host,
        secrets,
        is_quotable: false,
    })
}

impl Reply {
    /// The body of a successful reply.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        if !self.status.is_success() {
            let said = if self.is_quotable { self.said() } else { String::new() };
            bail!("{} answered {}{said}", self.host, self.status);
        }
        let body = self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body);
        serde_json::from_slice(body)
            .ok()
            .with_context(|| format!("{} did not send the JSON expected", self.host))
    }

    /// Its own explanation, to follow our words in the log: `, and said: …`, or nothing.
    pub fn said(&self) -> String {
        let words = explanation::of(&self.headers, &self.body, &self.secrets);
        if words.is_empty() { words } else { format!(", and said: {words}") }
    }

    /// The `error` code of an OAuth reply, whatever its status.
    pub fn oauth_error(&self) -> Option<String> {
        let body: serde_json::Value = serde_json::from_slice(&self.body).ok()?;
        Some(body["error"].as_str()?.chars().filter(char::is_ascii_graphic).take(64).collect())
    }
}

struct CheckedResolver {
    dns: Dns,
    rule: AddressRule,
    encrypted: bool,
}

impl Resolve for CheckedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let (dns, rule, encrypted) = (self.dns.clone(), self.rule.clone(), self.encrypted);
        Box::pin(async move {
            let mut addresses = dns.addresses(name.as_str()).await?;
            addresses.retain(|address| rule.permits(*address, encrypted));
            if addresses.is_empty() {
                return Err(format!("it {NOT_PERMITTED}").into());
            }
            Ok(Box::new(addresses.into_iter().map(|address| SocketAddr::new(address, 0))) as _)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    /// A loopback server that gives every request the same answer, and counts them.
    fn server(address: &str, answer: String) -> (Url, Arc<AtomicUsize>) {
        let listener = TcpListener::bind((address, 0)).unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap()).parse().unwrap();
        let count = Arc::new(AtomicUsize::new(0));
        let seen = count.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                seen.fetch_add(1, Ordering::SeqCst);
                BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
                let _ = stream.write_all(answer.as_bytes());
            }
        });
        (url, count)
    }

    fn redirect_to(location: &str) -> String {
        format!("HTTP/1.1 302 Found\r\nLocation: {location}\r\n\r\n")
    }

    async fn failure(allow: &[&str], url: &Url) -> String {
        let allow = allow.iter().map(|network| network.parse().unwrap()).collect();
        let settings = config::Outbound { allow, ..Default::default() };
        let outbound = Outbound::new(&settings).unwrap();
        outbound.follow(url).await.err().expect("the request should fail").to_string()
    }

    #[tokio::test]
    async fn a_loopback_server_is_never_reached_under_any_name() {
        let (url, count) = server("127.0.0.1", String::new());
        for host in
            ["127.0.0.1", "localhost", "a.localhost", "2130706433", "0x7f.1", "[::ffff:127.0.0.1]"]
        {
            for scheme in ["http", "https"] {
                let url = format!("{scheme}://{host}:{}/", url.port().unwrap()).parse().unwrap();
                assert!(failure(&["127.0.0.2/32"], &url).await.contains(NOT_PERMITTED), "{url}");
            }
        }
        assert_eq!(count.load(Ordering::SeqCst), 0);
    }

    #[tokio::test]
    async fn redirects_are_judged_and_counted() {
        let (inner, count) = server("127.0.0.2", String::new());
        let (outer, _) = server("127.0.0.1", redirect_to(inner.as_str()));
        assert!(failure(&["127.0.0.1/32"], &outer).await.contains(NOT_PERMITTED));
        assert_eq!(count.load(Ordering::SeqCst), 0);

        let (circle, count) = server("127.0.0.1", redirect_to("/again"));
        assert!(failure(&["127.0.0.1/32"], &circle).await.contains("redirects more than"));
        assert_eq!(count.load(Ordering::SeqCst), MAX_REDIRECTS + 1);
    }

    #[tokio::test]
    async fn an_answer_past_the_size_limit_is_refused() {
        let (url, _) =
            server("127.0.0.1", format!("HTTP/1.1 200 OK\r\n\r\n{}", "x".repeat(MAX_BYTES + 1)));
        assert!(failure(&["127.0.0.1/32"], &url).await.contains("too large"));
    }
}
