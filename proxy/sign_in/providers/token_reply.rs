//! Reads the reply of a provider's token endpoint, and tells its errors apart.

use anyhow::anyhow;
use http::StatusCode;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Error;
use crate::outbound::Reply;

/// `ottergate check` redeems this made-up code, to see whether a provider accepts our client.
pub const MADE_UP_CODE: &str = "ottergate-check";

/// What the error code in a provider's reply means to us.
#[derive(Clone, Copy, PartialEq)]
pub enum ErrorKind {
    /// The authorization code is wrong, or has expired.
    BadCode,
    /// The provider does not accept our client's id or secret.
    BadClient,
    BadRequest,
    /// The request must be sent again, with the DPoP nonce that the reply offers.
    NeedsDpopNonce,
    Other,
}

impl ErrorKind {
    /// Returns `None` if the reply has no error code. The status does not count, since GitHub's
    /// errors come with status 200.
    pub fn of_reply(reply: &Reply) -> Option<Self> {
        reply.oauth_error().map(|code| Self::of_code(&code))
    }

    /// GitHub has codes of its own: `bad_verification_code` and `incorrect_client_credentials`.
    fn of_code(code: &str) -> Self {
        match code {
            "invalid_grant" | "bad_verification_code" => Self::BadCode,
            "invalid_client" | "unauthorized_client" | "incorrect_client_credentials" => {
                Self::BadClient
            }
            "invalid_request" => Self::BadRequest,
            "use_dpop_nonce" => Self::NeedsDpopNonce,
            _ => Self::Other,
        }
    }
}

/// Returns the reply's JSON, unless the reply is an error.
pub fn parse<T: DeserializeOwned>(reply: &Reply) -> Result<T, Error> {
    let Some(code) = reply.oauth_error() else { return Ok(reply.json()?) };
    match ErrorKind::of_code(&code) {
        ErrorKind::BadCode => {
            let error = format!("it refused{}", reply.explanation_suffix());
            tracing::warn!(error, "a code was not redeemed");
            Err(Error::Unproven(format!("it did not accept its own code ({code})")))
        }
        ErrorKind::BadClient => {
            Err(anyhow!("it refused this client{}", reply.explanation_suffix()).into())
        }
        _ => Err(anyhow!("it answered {}{}", reply.status, reply.explanation_suffix()).into()),
    }
}

pub fn refuses_the_client(reply: &Reply) -> bool {
    match ErrorKind::of_reply(reply) {
        Some(kind) => kind == ErrorKind::BadClient,
        None => reply.status == StatusCode::UNAUTHORIZED,
    }
}

/// Judges the reply to `MADE_UP_CODE`. An OAuth error is expected, and is a fault only if it
/// refuses the client itself.
pub fn check_client_is_accepted(reply: &Reply) -> Result<(), Error> {
    if ErrorKind::of_reply(reply).is_some_and(|kind| kind != ErrorKind::BadClient) {
        return Ok(());
    }
    parse::<Value>(reply)?;
    Ok(())
}
