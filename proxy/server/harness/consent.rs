//! An OAuth client that gets a person's consent, as an agent does.

use serde_json::json;
use url::Url;

use super::assertions::{JsonParts, attributes_in};
use super::{Call, PLATFORM_URL, TestWiki};
use crate::base::secret::Digest;

const REDIRECT_URI: &str = "https://app.example/cb";
const VERIFIER: &str = "a-verifier-that-is-at-least-43-characters-long";
/// The inputs of the consent form that a browser sends if the person changes nothing.
const PRESET_INPUTS: &str = "form.card input[type=hidden], form.card input[checked]";

impl TestWiki {
    /// Registers a client, has this person allow it into one folder, and returns its access token.
    pub fn consent_to_folder(&self, email: &str, folder: &str) -> String {
        let client_id = self.register_client();
        let code = self.allow_client(&client_id, email, folder);
        let redeem = Call::post(&format!("{PLATFORM_URL}/oauth/token")).form(&[
            ("client_id", &client_id),
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("code_verifier", VERIFIER),
            ("redirect_uri", REDIRECT_URI),
        ]);
        self.gateway.send(&redeem).expect_status(200)["access_token"].text().into()
    }

    fn register_client(&self) -> String {
        let register = Call::post(&format!("{PLATFORM_URL}/oauth/register")).json(&json!({
            "client_name": "Test App",
            "token_endpoint_auth_method": "none",
            "redirect_uris": [REDIRECT_URI],
        }));
        self.gateway.send(&register).expect_status(201)["client_id"].text().into()
    }

    /// Returns the code that the person is sent back with.
    fn allow_client(&self, client_id: &str, email: &str, folder: &str) -> String {
        let endpoint = format!("{PLATFORM_URL}/oauth/authorize");
        let mut ask = Call::get(&endpoint);
        ask.url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", client_id),
            ("redirect_uri", REDIRECT_URI),
            ("scope", "wiki:read wiki:write"),
            ("resource", &format!("{}/mcp", self.url)),
            ("code_challenge", &Digest::of(VERIFIER).to_base64()),
            ("code_challenge_method", "S256"),
        ]);
        let page = self.in_browser(email, |visitor| visitor.send(&self.gateway, ask));
        page.expect_status(200);

        let names = attributes_in(&page.text(), PRESET_INPUTS, "name");
        let values = attributes_in(&page.text(), PRESET_INPUTS, "value");
        let mut fields = vec![("decision", "allow"), ("folder", folder)];
        for (name, value) in names.iter().zip(&values) {
            fields.push((name, value));
        }
        let allow = Call::post(&endpoint).form(&fields);
        let answer = self.in_browser(email, |visitor| visitor.send(&self.gateway, allow));
        answer.expect_status(303);

        let back = Url::parse(answer.location().unwrap()).unwrap();
        let (_, code) = back.query_pairs().find(|(name, _)| name == "code").unwrap();
        code.into()
    }
}
