//! The options that are carried from page to page while a person signs in.

use serde::{Deserialize, Serialize};
use url::form_urlencoded;

use crate::guard::own_routes::Fields;

const MAX_MARK_BYTES: usize = 63;

#[derive(Clone, Serialize, Deserialize)]
pub struct SignInOptions {
    /// Where the person is going. The address is not checked until `Login::resolve` reads it.
    pub return_to: String,
    /// The mark that a wiki's host put on this browser, if the sign-in began there.
    pub browser: Option<String>,
    /// Whether the provider should ask which account, even if it knows one.
    pub choose_account: bool,
}

impl SignInOptions {
    pub fn of(fields: &Fields) -> Self {
        let mark = fields.get("browser").filter(|mark| mark.len() <= MAX_MARK_BYTES);
        Self {
            return_to: fields.get("return_to").unwrap_or("/").to_owned(),
            browser: mark.map(str::to_owned),
            choose_account: fields.get("choose").is_some(),
        }
    }

    pub fn returning_to(return_to: String) -> Self {
        Self { return_to, browser: None, choose_account: false }
    }

    /// Returns the address of the sign-in page, with these options.
    pub fn url(&self) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("return_to", &self.return_to);
        if let Some(mark) = &self.browser {
            query.append_pair("browser", mark);
        }
        if self.choose_account {
            query.append_pair("choose", "1");
        }
        format!("/auth/login?{}", query.finish())
    }
}
