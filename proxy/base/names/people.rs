//! What people are called: addresses, domains, handles and the name on a commit.

use std::str::FromStr;

use super::{Invalid, text_type};

text_type! {
    /// An address in lower case, safe in a header and in a commit.
    Email
}

impl Email {
    pub fn local_part(&self) -> &str {
        self.0.split_once('@').map_or("", |(local, _)| local)
    }

    pub fn domain(&self) -> Domain {
        Domain(self.0.split_once('@').map_or("", |(_, domain)| domain).to_owned())
    }
}

/// Reads an address that a person typed or pasted.
impl FromStr for Email {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Self::from_provider(&without_invisible_marks(text))
    }
}

impl Email {
    /// Reads an address that a provider sent. Invisible marks are not dropped from it, since an
    /// address that has one is some other mailbox.
    pub fn from_provider(text: &str) -> Result<Self, Invalid> {
        let invalid = || Invalid(format!("{text:?} is not an email address like ann@example.com"));
        let (local, domain) = text.trim().split_once('@').ok_or_else(invalid)?;
        let is_forbidden =
            |c: char| c.is_whitespace() || is_hidden(c) || "<>()[],;:\"\\@".contains(c);
        if local.is_empty() || local.len() > 64 || local.contains(is_forbidden) {
            return Err(invalid());
        }
        let domain: Domain = domain.parse().map_err(|_| invalid())?;
        // Only ASCII is folded: Unicode folding would make the Kelvin sign somebody else's `k`.
        Ok(Self(format!("{}@{domain}", local.to_ascii_lowercase())))
    }
}

text_type! {
    /// A DNS name in lower-case ASCII, without a trailing dot.
    Domain
}

impl FromStr for Domain {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
                && !label.starts_with('-')
                && !label.ends_with('-')
        };
        if name.len() <= 253 && name.split('.').all(is_label) {
            return Ok(Self(name));
        }
        Err(Invalid(format!(
            "{text:?} is not a domain like example.com (write an international one as xn--…)"
        )))
    }
}

text_type! {
    /// An ATProto handle, without the `@` that people put before it.
    Handle
}

impl FromStr for Handle {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let visible = without_invisible_marks(text);
        let typed = visible.trim();
        // A handle has at least two labels, and is no IP address.
        if let Ok(Domain(name)) = typed.strip_prefix('@').unwrap_or(typed).parse()
            && let Some((_, last_label)) = name.rsplit_once('.')
            && last_label.starts_with(|c: char| c.is_ascii_alphabetic())
        {
            return Ok(Self(name));
        }
        Err(Invalid(format!("{text:?} is not a handle like ann.bsky.social")))
    }
}

text_type! {
    /// An ATProto account's permanent id: `did:plc:…` or `did:web:HOST`.
    Did
}

impl Did {
    /// Returns the host that serves the document of a `did:web`, with its port if it has one.
    pub fn web_authority(&self) -> Option<String> {
        Some(self.0.strip_prefix("did:web:")?.replace("%3A", ":"))
    }
}

impl FromStr for Did {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let did = text.trim().to_ascii_lowercase().replace("%3a", "%3A");
        let is_valid = match did.split(':').collect::<Vec<_>>()[..] {
            ["did", "plc", id] => {
                id.len() == 24 && id.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'2'..=b'7'))
            }
            // ATProto allows a port only on localhost, for development.
            ["did", "web", host] => match host.strip_prefix("localhost%3A") {
                Some(port) => port.parse::<u16>().is_ok_and(|number| number.to_string() == port),
                None => host.parse::<Handle>().is_ok_and(|name| name.0 == host),
            },
            _ => false,
        };
        if !is_valid {
            return Err(Invalid(format!("{text:?} is not a did:plc or did:web")));
        }
        Ok(Self(did))
    }
}

text_type! {
    /// One line of text that git accepts as an author.
    DisplayName
}

impl DisplayName {
    const MAX_CHARS: usize = 100;

    /// Keeps what is usable of `text`. Angle brackets go, because git refuses them in an author.
    pub fn clean(text: &str) -> Option<Self> {
        let visible = |c: &char| c.is_whitespace() || !(is_hidden(*c) || matches!(c, '<' | '>'));
        let kept: String = text.chars().filter(visible).collect();
        let line = kept.split_whitespace().collect::<Vec<_>>().join(" ");
        let name: String = line.chars().take(Self::MAX_CHARS).collect();
        // git also refuses a name that is nothing but this punctuation.
        if name.chars().all(|c| " .,:;\"'\\".contains(c)) {
            return None;
        }
        Some(Self(name.trim_end().to_owned()))
    }

    pub fn unnamed() -> Self {
        Self("Unnamed".to_owned())
    }
}

impl FromStr for DisplayName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Self::clean(text).ok_or_else(|| Invalid(format!("{text:?} is not a name: add a letter")))
    }
}

/// Returns whether `c` is a control character, or a mark that reorders or hides the text around it.
fn is_hidden(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
        || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Removes the invisible marks that address books, chat programs and Bluesky's apps put around what
/// is copied from them.
pub fn without_invisible_marks(text: &str) -> String {
    let is_a_mark = |c: char| {
        (is_hidden(c) && !c.is_control()) || matches!(c, '\u{ad}' | '\u{61c}' | '\u{2060}')
    };
    text.replace(is_a_mark, "")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn addresses_are_compared_without_case() {
        assert_eq!(" Ann@Example.COM ".parse::<Email>(), "ann@example.com".parse());
        assert_ne!("\u{212a}im@example.com".parse::<Email>(), "kim@example.com".parse());
    }

    #[test]
    fn invisible_marks_are_dropped_from_a_pasted_address_and_not_from_a_providers() {
        for marked in ["\u{202a}ann@x.org\u{202c}", "\u{200e} ann@x.org", "ann\u{2060}@x.org"] {
            assert_eq!(marked.parse::<Email>(), "ann@x.org".parse());
            assert_ne!(Email::from_provider(marked), "ann@x.org".parse());
        }
    }

    #[test]
    fn an_address_holds_nothing_that_breaks_a_header_or_a_commit() {
        for bad in ["", "ann", "@x.org", "a@", "a@b@c.org", "a b@x.org", "<a>@x.org", "a\r\n@x.org"]
        {
            assert!(bad.parse::<Email>().is_err(), "{bad:?}");
        }
    }

    #[test]
    fn a_handle_is_read_as_people_type_it() {
        for typed in ["@Ann.bsky.social ", "\u{202a}@ann.bsky.social\u{202c}", "ann.bsky.social."] {
            assert_eq!(typed.parse::<Handle>().unwrap().as_str(), "ann.bsky.social");
        }
        for bad in ["ann", "127.0.0.1", "a@b.org", "a.org/x", "a.org:80"] {
            assert!(bad.parse::<Handle>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_web_did_is_a_host_and_nothing_more() {
        let authority = |did: &str| did.parse::<Did>().ok()?.web_authority();
        assert_eq!(authority(" did:web:Example.com").unwrap(), "example.com");
        assert_eq!(authority("did:web:localhost%3a81").unwrap(), "localhost:81");
        for bad in
            ["a.org:x", "a.org%3A81", "a.org%2Fx", "127.0.0.1", "@a.org", "localhost%3A1@a.org"]
        {
            assert_eq!(authority(&format!("did:web:{bad}")), None, "{bad}");
        }
    }

    #[test]
    fn a_name_keeps_its_letters() {
        assert_eq!(DisplayName::clean("Zoë 山田").unwrap().as_str(), "Zoë 山田");
        assert_eq!(DisplayName::clean(" <Ann>\r\n B ").unwrap().as_str(), "Ann B");
        assert_eq!(DisplayName::clean("<.>"), None);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_cleaned_name_is_a_header_value_and_stays_as_it_is(text in "(?s).{0,150}") {
            if let Some(name) = DisplayName::clean(&text) {
                prop_assert!(http::HeaderValue::from_bytes(name.as_str().as_bytes()).is_ok());
                prop_assert!(!name.as_str().contains(['<', '>']));
                prop_assert_eq!(DisplayName::clean(name.as_str()), Some(name));
            }
        }
    }
}
