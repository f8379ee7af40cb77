//! Tells what a request asks of a wiki. Under `/-/`, whatever is not listed here is closed.

use http::Method;

use super::RequestPath;
use crate::access::Flags;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// The request changes no page and no preference.
    Read,
    /// The request stores a page's text. Sending it twice does no harm.
    Save,
    /// The request stores the text of an open editor as a draft.
    Draft,
    /// The request may change the wiki. Readers also POST to these routes, so the gateway asks only
    /// for the right to read, and Otterwiki judges the rest.
    Change,
    ViewPreferences,
    ChangePreferences,
    RestRead,
    RestWrite,
    RestUpload,
    Mcp,
    GitFetch,
    GitPush,
}

impl Action {
    /// Returns the rights that the gateway requires for this action.
    pub fn needs(self) -> Flags {
        match self {
            Self::Read | Self::Change | Self::RestRead | Self::Mcp | Self::GitFetch => Flags::READ,
            Self::Save | Self::Draft | Self::RestWrite => Flags::WRITE,
            Self::RestUpload => Flags::UPLOAD,
            Self::ViewPreferences | Self::ChangePreferences => Flags::ADMIN,
            Self::GitPush => Flags::WRITE | Flags::UPLOAD,
        }
    }

    pub fn is_save(self) -> bool {
        self == Self::Save
    }

    pub fn is_rest(self) -> bool {
        matches!(self, Self::RestRead | Self::RestWrite | Self::RestUpload)
    }

    pub fn is_git(self) -> bool {
        matches!(self, Self::GitFetch | Self::GitPush)
    }

    /// Whether the request is for one of Otterwiki's pages, and not an interface for programs.
    pub fn is_browsing(self) -> bool {
        !(self.is_git() || self.is_rest() || self == Self::Mcp)
    }
}

/// How the gateway treats a route of a wiki.
#[derive(Debug, PartialEq)]
pub enum Class {
    /// The route is served to those who have the rights for this action.
    Open(Action),
    /// The route is Otterwiki's sign-in, which leads to the gateway's instead.
    Login,
    /// The route is Otterwiki's sign-out, which leads to the gateway's instead.
    Logout,
    /// The route is served to nobody.
    Closed,
}

/// Recognizes git's requests below any path, since people give git the address of a wiki, or of a
/// page, without `/.git`. No browser sends such requests.
pub fn git_at_any_address(method: &Method, path: &RequestPath) -> Option<Action> {
    let (parent, last_segment) = path.decoded().rsplit_once('/')?;
    if method == Method::GET && last_segment == "refs" && parent.ends_with("/info") {
        return action_of_git_service(&path.query_value("service")?);
    }
    if method == Method::POST && path.query_pairs().next().is_none() {
        return action_of_git_service(last_segment);
    }
    None
}

fn action_of_git_service(service: &str) -> Option<Action> {
    match service {
        "git-upload-pack" => Some(Action::GitFetch),
        "git-receive-pack" => Some(Action::GitPush),
        _ => None,
    }
}

pub fn classify(method: &Method, path: &RequestPath) -> Class {
    let segments: Vec<&str> = path.decoded().split('/').skip(1).collect();
    let is_safe = method.is_safe();
    let read_or = |action| open_to_read_or(action, method);
    match segments.as_slice() {
        ["-", special @ ..] => classify_special(method, special),
        [".well-known", "change-password"] => Class::Closed,

        ["api", "v1", ..] if is_safe => Class::Open(Action::RestRead),
        ["api", "v1", .., "attachments"] | ["api", "v1", .., "attachments", ""]
            if method == Method::POST =>
        {
            Class::Open(Action::RestUpload)
        }
        ["api", "v1", ..] => Class::Open(Action::RestWrite),
        ["mcp"] | ["mcp", ""] => Class::Open(Action::Mcp),
        [".git", "git-receive-pack"] => Class::Open(Action::GitPush),
        [".git", "git-upload-pack"] => Class::Open(Action::GitFetch),
        [".git", "info", "refs"] => match path.query_value("service").as_deref() {
            Some("git-receive-pack") => Class::Open(Action::GitPush),
            _ => Class::Open(Action::GitFetch),
        },
        [".git", _, ..] => Class::Closed,

        // Otterwiki takes a GET here for an empty draft, and stores it over the real one.
        [_, .., "draft"] if is_safe => Class::Closed,
        // An attachment can have any name, `save` and `preview` among them.
        [_, .., "attachment", "preview" | "history" | "draft"] => read_or(Action::Change),
        [_, .., "attachment", "save"] => read_or(Action::Change),
        [_, .., "draft"] => Class::Open(Action::Draft),
        [_, .., "save"] => read_or(Action::Save),
        [_, .., "preview" | "history"] | [_, .., "draft", "discard"] => Class::Open(Action::Read),
        _ => read_or(Action::Change),
    }
}

/// Classifies one of Otterwiki's special pages, by the segments that follow `/-/`.
fn classify_special(method: &Method, segments: &[&str]) -> Class {
    match segments {
        ["login"] => Class::Login,
        ["logout"] => Class::Logout,
        ["admin"] | ["admin", "sidebar_preferences" | "content_and_editing"] => {
            if method.is_safe() {
                Class::Open(Action::ViewPreferences)
            } else {
                Class::Open(Action::ChangePreferences)
            }
        }
        // The settings page may only be read, since its forms change the name and the password.
        ["settings"] if method.is_safe() => Class::Open(Action::Read),
        ["search" | "create"] => Class::Open(Action::Read),
        ["about" | "syntax" | "help" | "index" | "log" | "changelog" | "healthz"]
        | ["housekeeping" | "plugin-static.css"]
        | ["housekeeping", "security-check"]
        | ["help" | "log" | "changelog" | "commit" | "revert" | "search", _]
        | ["plugin", _, _] => open_to_read_or(Action::Change, method),
        _ => Class::Closed,
    }
}

/// Classifies an open route on which a safe method only reads, and any other does `action`.
fn open_to_read_or(action: Action, method: &Method) -> Class {
    if method.is_safe() { Class::Open(Action::Read) } else { Class::Open(action) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn class(method: Method, target: &str) -> Class {
        classify(&method, &RequestPath::parse(&target.parse().unwrap()).unwrap())
    }

    #[test]
    fn the_route_and_not_the_method_tells_a_write() {
        for (target, expected) in [
            ("/-/search", Action::Read),
            ("/A/history", Action::Read),
            ("/A/B/preview", Action::Read),
            ("/A/draft", Action::Draft),
            ("/A/save", Action::Save),
            ("/Attachment/save", Action::Save),
            ("/A/attachment/preview", Action::Change),
            ("/A/attachment/save", Action::Change),
            ("/A/rename", Action::Change),
            ("/-/revert/abc123", Action::Change),
            ("/-/housekeeping", Action::Change),
            ("/-/admin", Action::ChangePreferences),
            ("/api/design", Action::Change),
            ("/.git/info/refs?service=git-receive%2Dpack", Action::GitPush),
        ] {
            assert_eq!(class(Method::POST, target), Class::Open(expected), "{target}");
        }
    }

    /// Spells `path` with each character plain or escaped, and each slash in one of its disguises.
    fn spelling(path: &'static str) -> impl Strategy<Value = String> {
        prop::collection::vec(0..6usize, path.len()).prop_map(move |choices| {
            let mut spelled = String::from("/");
            for (byte, choice) in path.bytes().zip(choices) {
                spelled.push_str(&spell(byte, choice));
            }
            spelled
        })
    }

    fn spell(byte: u8, choice: usize) -> String {
        if byte == b'/' {
            return ["/", "//", "%2F", "/./", "/x/../", "/x%2f%2e%2E/"][choice].to_owned();
        }
        match choice {
            0 => format!("%{byte:02x}"),
            1 => format!("%{byte:02X}"),
            _ => char::from(byte).to_string(),
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_closed_route_is_closed_in_every_spelling(
            target in prop::sample::select(&[
                "/-/admin/user_management",
                "/-/admin/mail_preferences",
                "/-/admin/something_new",
                "/-/user/1",
                "/-/api/v1/pull/abc",
                "/-/register",
            ]).prop_flat_map(spelling),
            method in prop::sample::select(&[
                Method::GET,
                Method::HEAD,
                Method::POST,
                Method::OPTIONS,
            ]),
        ) {
            prop_assert_eq!(class(method, &target), Class::Closed);
        }
    }
}
