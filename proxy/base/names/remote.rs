//! A git remote, and its SSH host key. Both end up in commands, so they hold few characters.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use url::{Host, Url};

use super::Invalid;
use crate::base::secret::Digest;

#[derive(Clone, Debug, PartialEq)]
pub struct Remote {
    pub is_ssh: bool,
    pub user: Option<String>,
    pub host: Host,
    pub port: u16,
    /// The path lacks a leading slash only in SSH's short form, where it is under the user's home.
    pub path: String,
}

impl FromStr for Remote {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let short_form = ShortForm::parse(text);
        let url = match &short_form {
            Some(short_form) => Url::parse(&format!("ssh://{}", short_form.user_and_host)),
            None => Url::parse(text),
        };
        let Ok(url) = url else { return Err(not_a_remote()) };
        if url.password().is_some() {
            return Err(Invalid(
                "the address may hold no password; give the token by itself".into(),
            ));
        }
        if !matches!(url.scheme(), "ssh" | "https")
            || url.query().is_some()
            || url.fragment().is_some()
        {
            return Err(not_a_remote());
        }
        let Some(Ok(host)) = url.host_str().map(Host::parse) else { return Err(not_a_remote()) };
        let is_ssh = url.scheme() == "ssh";
        let remote = Self {
            is_ssh,
            user: if url.username().is_empty() { None } else { Some(url.username().to_owned()) },
            host,
            port: url.port().unwrap_or(default_port(is_ssh)),
            path: short_form.map_or(url.path(), |short_form| short_form.path).to_owned(),
        };
        if !remote.has_valid_parts() {
            return Err(not_a_remote());
        }
        Ok(remote)
    }
}

impl Remote {
    fn has_valid_parts(&self) -> bool {
        let is_host_valid =
            matches!(self.host, Host::Ipv6(_)) || is_plain(&self.host.to_string(), "-._");
        let is_user_valid = match &self.user {
            Some(user) if self.is_ssh => is_plain(user, "-._"),
            Some(user) => is_plain(user, "-._~+%"),
            // SSH needs a user.
            None => !self.is_ssh,
        };
        let is_path_valid =
            (2..=500).contains(&self.path.len()) && is_plain(&self.path, "-._/~+%@");
        is_host_valid && is_user_valid && is_path_valid && self.port != 0
    }
}

/// SSH's short form of a remote: `git@host:owner/name.git`.
struct ShortForm<'a> {
    user_and_host: &'a str,
    path: &'a str,
}

impl<'a> ShortForm<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (user_and_host, path) = text.split_once(':')?;
        if !user_and_host.contains('@') || text.contains("://") {
            return None;
        }
        Some(Self { user_and_host, path })
    }
}

/// Returns whether `text` has only ASCII letters, digits and `punctuation`, and cannot be taken for
/// a command's option.
fn is_plain(text: &str, punctuation: &str) -> bool {
    !text.starts_with('-')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

/// The message does not quote the text, since that may hold a password.
fn not_a_remote() -> Invalid {
    let forms = "https://host/owner/name.git, git@host:owner/name.git or ssh://git@host/path";
    Invalid(format!("a remote must be like {forms}"))
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { is_ssh, user, host, port, path } = self;
        let user = user.as_ref().map(|user| format!("{user}@")).unwrap_or_default();
        if *is_ssh && !path.starts_with('/') {
            return write!(f, "{user}{host}:{path}");
        }
        let scheme = if *is_ssh { "ssh" } else { "https" };
        if *port == default_port(*is_ssh) {
            write!(f, "{scheme}://{user}{host}{path}")
        } else {
            write!(f, "{scheme}://{user}{host}:{port}{path}")
        }
    }
}

fn default_port(is_ssh: bool) -> u16 {
    if is_ssh { 22 } else { 443 }
}

#[derive(Clone, Debug, PartialEq)]
pub struct HostKey {
    kind: &'static str,
    bytes: Vec<u8>,
}

impl HostKey {
    /// The kinds of key that are accepted, the best first.
    pub const KINDS: [&str; 5] = [
        "ssh-ed25519",
        "ecdsa-sha2-nistp256",
        "ecdsa-sha2-nistp384",
        "ecdsa-sha2-nistp521",
        "ssh-rsa",
    ];

    /// Returns the fingerprint as ssh prints it, and as git hosts publish it.
    pub fn fingerprint(&self) -> String {
        format!("SHA256:{}", STANDARD_NO_PAD.encode(Digest::of(&self.bytes).0))
    }

    pub fn kind(&self) -> &'static str {
        self.kind
    }
}

/// Reads a line of `known_hosts` or of a `.pub` file.
impl FromStr for HostKey {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = || Invalid("a host key must be like SHA256:… or ssh-ed25519 AAAA…".into());
        let mut words = text.split_whitespace();
        let kind = words.find_map(|word| Self::KINDS.into_iter().find(|kind| *kind == word));
        let kind = kind.ok_or_else(invalid)?;
        let encoded = words.next().ok_or_else(invalid)?;
        let bytes = STANDARD.decode(encoded).map_err(|_| invalid())?;
        // A key's own bytes name its kind too, after four bytes of length.
        if !bytes.get(4..).is_some_and(|rest| rest.starts_with(kind.as_bytes())) {
            return Err(invalid());
        }
        Ok(Self { kind, bytes })
    }
}

impl fmt::Display for HostKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, STANDARD.encode(&self.bytes))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_https_and_ssh_are_remotes() {
        for text in [
            "https://a.test/o/n.git",
            "https://me@[::1]:8443/n",
            "git@a.test:o/n.git",
            "ssh://git@a.test:2222/~/n",
        ] {
            assert_eq!(text.parse::<Remote>().unwrap().to_string(), text);
        }
        let refused = "http://a.test/n git://a.test/n file:///n /srv/n ext::sh%20-c%20x fd::3 \
            https://me:pw@a.test/n ssh://-oProxyCommand=x/n ssh://-o@a.test/n git@-o:n \
            git@a.test:-n git@a.test:n;x git@a.test:$(x) a.test:n https://a.test/n?x \
            https://a.test ssh://a.test/n";
        for text in refused.split(' ') {
            assert!(text.parse::<Remote>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_remote_reads_back_as_itself_and_holds_nothing_for_a_shell(
            text in r#"(https://|ssh://)?([ab-]{1,2}@)?[a.1-]{1,4}(:22?)?[:/][a/.~%@:' $\n\\-]{1,5}"#
        ) {
            if let Ok(remote) = text.parse::<Remote>() {
                let written = remote.to_string();
                prop_assert!(!written.contains(['\'', ' ', '$', '\n', '\\']));
                prop_assert!(!written.starts_with('-'));
                prop_assert_eq!(written.parse::<Remote>().unwrap().to_string(), written);
            }
        }
    }
}
