//! Requests that the gateway makes. All are bounded in size and time.
//!
//! A URL that a user chose goes through `Outbound::guarded`, which keeps it off private networks.
//! The address is judged where the name is resolved, so the address that was judged is the one
//! connected to.

mod address;
mod dns;
pub mod explanation;
mod fetched;
pub mod issuer;
pub mod smtp;

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use address::AddressRule;
use anyhow::{Context, Result, anyhow, bail, ensure};
pub use dns::Dns;
use http::header::{ACCEPT, LOCATION};
use http::{HeaderMap, Method, StatusCode};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::redirect::Policy;
use reqwest::{Client, RequestBuilder};
use rustls::CertificateError;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::{Host, Url};

use crate::base::tls::client_config;
use crate::config;

const TIME_LIMIT: Duration = Duration::from_secs(10);
/// The largest answer from a server that the operator chose.
const MAX_BYTES: usize = 1 << 20;
/// The largest answer from a server that a user chose. It is small because anyone can have the
/// gateway ask a server of theirs, many times at once.
const MAX_GUARDED_BYTES: usize = 64 << 10;
const MAX_REDIRECTS: usize = 3;
const MAX_OAUTH_ERROR_CHARS: usize = 64;
const NOT_PERMITTED: &str = "is not a public HTTPS address";

/// The gateway's HTTP clients, and the DNS and TLS settings behind them.
#[derive(Clone)]
pub struct Outbound {
    pub dns: Dns,
    pub tls: rustls::ClientConfig,
    rule: AddressRule,
    /// The client for servers that the operator chose. It may reach any address.
    configured: Client,
    /// The client for `https:` URLs that a user chose.
    guarded_https: Client,
    /// The client for `http:` URLs that a user chose. It reaches only the operator's own networks.
    guarded_http: Client,
}

/// Another server's answer, read in full.
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    host: String,
    /// The secrets that the request had, which are taken out when the answer is quoted.
    secrets: Vec<String>,
    /// Whether an error may quote the answer. A server that a user chose may be one whose answers
    /// that user must not read.
    is_quotable: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot reach {host}: it took too long")]
pub struct TimedOut {
    host: String,
}

impl Outbound {
    pub fn new(settings: &config::Outbound) -> Result<Self> {
        let tls = client_config(&settings.roots.certificates)?;
        let dns = Dns::new(settings.dns_server);
        let rule = AddressRule { allowed_networks: settings.allow.clone() };
        let builder = || {
            Client::builder()
                .tls_backend_preconfigured(tls.clone())
                .user_agent(concat!("Ottergate/", env!("CARGO_PKG_VERSION")))
                .redirect(Policy::none())
                // These requests are rare, and one on a connection that has gone stale would fail.
                .pool_max_idle_per_host(0)
                .timeout(TIME_LIMIT)
        };
        let guarded_client = |is_encrypted| {
            let resolver = CheckedResolver { dns: dns.clone(), rule: rule.clone(), is_encrypted };
            // A proxy would resolve the name itself, where the rule cannot check the address.
            builder().no_proxy().dns_resolver(Arc::new(resolver)).build()
        };
        Ok(Self {
            configured: builder().build()?,
            guarded_https: guarded_client(true)?,
            guarded_http: guarded_client(false)?,
            dns,
            rule,
            tls,
        })
    }

    /// Starts a request to a server that the operator configured, or that such a server named.
    pub fn configured(&self, method: Method, url: &Url) -> RequestBuilder {
        self.configured.request(method, url.clone()).header(ACCEPT, "application/json")
    }

    /// Starts a request to a URL that a user chose. The request follows no redirect.
    pub fn guarded(&self, method: Method, url: &Url) -> Result<RequestBuilder> {
        let is_encrypted = match url.scheme() {
            "https" => true,
            "http" => false,
            other => bail!("a {other}: URL {NOT_PERMITTED}"),
        };
        // A name is judged by the resolver, but an address in the URL itself never gets there.
        let is_permitted = match url.host() {
            Some(Host::Domain(_)) => is_encrypted || !self.rule.allowed_networks.is_empty(),
            Some(Host::Ipv4(address)) => self.rule.permits(address.into(), is_encrypted),
            Some(Host::Ipv6(address)) => self.rule.permits(address.into(), is_encrypted),
            None => false,
        };
        let has_user = !url.username().is_empty() || url.password().is_some();
        ensure!(
            is_permitted && !has_user,
            "{} {NOT_PERMITTED}",
            url.origin().ascii_serialization()
        );
        let client = if is_encrypted { &self.guarded_https } else { &self.guarded_http };
        Ok(client.request(method, url.clone()).header(ACCEPT, "application/json, */*;q=0.1"))
    }

    /// Gets a URL that a user chose. It follows a few redirects, and guards each as it does `url`.
    pub async fn follow(&self, url: &Url) -> Result<Reply> {
        let follow_redirects = async {
            let mut url = url.clone();
            for _ in 0..=MAX_REDIRECTS {
                let reply = send_guarded(self.guarded(Method::GET, &url)?).await?;
                match reply.headers.get(LOCATION) {
                    Some(location) if reply.status.is_redirection() => {
                        url = url.join(location.to_str()?)?;
                    }
                    _ => return Ok(reply),
                }
            }
            bail!("it redirects more than {MAX_REDIRECTS} times")
        };
        tokio::time::timeout(TIME_LIMIT, follow_redirects).await.context("it took too long")?
    }
}

/// Sends a request to a server that the operator chose.
pub async fn send(request: RequestBuilder) -> Result<Reply> {
    let reply = send_with_limit(MAX_BYTES, request).await?;
    Ok(Reply { is_quotable: true, ..reply })
}

/// Sends a request to a server that a user chose.
pub async fn send_guarded(request: RequestBuilder) -> Result<Reply> {
    send_with_limit(MAX_GUARDED_BYTES, request).await
}

/// Sends a request, and fails if the answer is over `max_bytes`. An error names the host and no
/// more of the URL, which may hold a secret.
pub async fn send_with_limit(max_bytes: usize, request: RequestBuilder) -> Result<Reply> {
    let (client, request) = request.build_split();
    let request = request.map_err(reqwest::Error::without_url)?;
    // Whatever stands before an `@` is a user and a password.
    let host = request.url().authority().rsplit('@').next().unwrap_or_default().to_owned();
    let failed = |error| cannot_reach(&host, error);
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

fn cannot_reach(host: &str, error: reqwest::Error) -> anyhow::Error {
    if error.is_timeout() {
        return TimedOut { host: host.to_owned() }.into();
    }
    let error = anyhow::Error::from(error.without_url());
    let cause = error.root_cause();
    let advice =
        if is_unknown_issuer(cause) { "; name a private CA in outbound.ca_file" } else { "" };
    anyhow!("cannot reach {host}: {cause}{advice}")
}

/// Whether `error` says that no trusted root has signed the server's certificate.
fn is_unknown_issuer(error: &(dyn Error + 'static)) -> bool {
    // The TLS error comes wrapped in `io::Error`s, whose `source` skips the error that they wrap.
    if let Some(wrapper) = error.downcast_ref::<io::Error>() {
        return wrapper.get_ref().is_some_and(|wrapped| is_unknown_issuer(wrapped));
    }
    matches!(
        error.downcast_ref(),
        Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer))
    )
}

impl Reply {
    /// Parses the body as JSON. It fails unless the status is one of success.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        if !self.status.is_success() {
            let said = if self.is_quotable { self.explanation_suffix() } else { String::new() };
            bail!("{} answered {}{said}", self.host, self.status);
        }
        let byte_order_mark = "\u{feff}".as_bytes();
        let body = self.body.strip_prefix(byte_order_mark).unwrap_or(&self.body);
        serde_json::from_slice(body)
            .map_err(|_| anyhow!("{} did not send the JSON expected", self.host))
    }

    /// Returns the server's own explanation of an error as `, and said: …`, to follow our words in
    /// the log. The text is empty if the server gave none.
    pub fn explanation_suffix(&self) -> String {
        let words = explanation::of(&self.headers, &self.body, &self.secrets);
        if words.is_empty() { words } else { format!(", and said: {words}") }
    }

    /// Returns the `error` code of an OAuth reply, whatever its status.
    pub fn oauth_error(&self) -> Option<String> {
        let body: Value = serde_json::from_slice(&self.body).ok()?;
        let code = body["error"].as_str()?;
        Some(code.chars().filter(char::is_ascii_graphic).take(MAX_OAUTH_ERROR_CHARS).collect())
    }
}

/// Resolves a name to those of its addresses that the rule permits.
#[derive(Clone)]
struct CheckedResolver {
    dns: Dns,
    rule: AddressRule,
    is_encrypted: bool,
}

impl Resolve for CheckedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let Self { dns, rule, is_encrypted } = self.clone();
        Box::pin(async move {
            let mut addresses = dns.addresses(name.as_str()).await?;
            addresses.retain(|address| rule.permits(*address, is_encrypted));
            if addresses.is_empty() {
                return Err(format!("it {NOT_PERMITTED}").into());
            }
            // reqwest replaces port 0 with the URL's port.
            let sockets: Addrs =
                Box::new(addresses.into_iter().map(|address| SocketAddr::new(address, 0)));
            Ok(sockets)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::TcpListener;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    /// Starts a loopback server that gives every request the same answer. Returns its URL, and the
    /// count of its requests.
    fn server(address: &str, answer: String) -> (Url, Arc<AtomicUsize>) {
        let listener = TcpListener::bind((address, 0)).unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap()).parse().unwrap();
        let count = Arc::new(AtomicUsize::new(0));
        let seen = count.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                seen.fetch_add(1, Ordering::SeqCst);
                // An empty line ends the request.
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

    #[test]
    fn an_unknown_issuer_is_found_inside_the_connectors_io_errors() {
        let wrapped = |problem| {
            let tls_error = rustls::Error::InvalidCertificate(problem);
            io::Error::other(io::Error::new(io::ErrorKind::InvalidData, tls_error))
        };
        let is_found = |error| is_unknown_issuer(anyhow::Error::from(error).root_cause());
        assert!(is_found(wrapped(CertificateError::UnknownIssuer)));
        assert!(!is_found(wrapped(CertificateError::Expired)));
    }

    #[tokio::test]
    async fn an_answer_past_the_size_limit_is_refused() {
        let (url, _) =
            server("127.0.0.1", format!("HTTP/1.1 200 OK\r\n\r\n{}", "x".repeat(MAX_BYTES + 1)));
        assert!(failure(&["127.0.0.1/32"], &url).await.contains("too large"));
    }
}
