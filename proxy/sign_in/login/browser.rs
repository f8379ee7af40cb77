//! Ties a sign-in to the browser that began it, by a random cookie whose hash travels with the
//! sign-in. That hash is the browser's mark.
//!
//! A browser reuses the cookie that it has, so any number of tabs share one. Tabs that start in
//! the same instant, before there is one, would overwrite each other's: they are given different
//! names, from a small fixed set.

use http::{HeaderMap, HeaderValue};

use crate::base::clock::HOUR;
use crate::base::names::PublicUrl;
use crate::base::secret::{Digest, Secret};
use crate::guard::identity::cookies;
use crate::store::Notes;
use crate::web::Refusal;

const COOKIE_NAMES: [&str; 4] = ["login_a", "login_b", "login_c", "login_d"];

pub struct Mark {
    /// The hash of the cookie's secret, in base64.
    pub hash: String,
    /// The `Set-Cookie` value that gives the browser the cookie, or renews it.
    pub set_cookie: HeaderValue,
}

struct Cookie {
    name: &'static str,
    secret: Secret,
}

/// Returns the mark that the browser has, or else a new one.
pub async fn mark(notes: &Notes, headers: &HeaderMap, site: &PublicUrl) -> Result<Mark, Refusal> {
    let cookie = match cookies_in(headers, site).into_iter().next() {
        Some(cookie) => cookie,
        None => {
            // New cookies take the names in turn, whichever gateway makes them.
            let name = COOKIE_NAMES[notes.count_sign_in().await? % COOKIE_NAMES.len()];
            Cookie { name, secret: Secret::generate() }
        }
    };
    Ok(Mark {
        hash: cookie.secret.digest().to_base64(),
        set_cookie: cookies::set(site, cookie.name, cookie.secret.expose(), HOUR)?,
    })
}

/// Whether the request comes from the browser that was given `mark`.
pub fn has_mark(mark: &str, headers: &HeaderMap, site: &PublicUrl) -> bool {
    let Some(mark) = Digest::from_base64(mark) else { return false };
    cookies_in(headers, site).iter().any(|cookie| cookie.secret.digest() == mark)
}

fn cookies_in(headers: &HeaderMap, site: &PublicUrl) -> Vec<Cookie> {
    let mut found = Vec::new();
    for name in COOKIE_NAMES {
        for value in cookies::values(headers, site, name) {
            // A secret that we made is 32 bytes in base64, as a digest is.
            if Digest::from_base64(value).is_some() {
                found.push(Cookie { name, secret: Secret::new(value) });
            }
        }
    }
    found
}
