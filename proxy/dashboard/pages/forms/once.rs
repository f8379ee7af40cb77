//! Carries a form out once. When a double click or a reload sends it again, it gets the first
//! outcome again, from whichever gateway.
//!
//! Each page has a random `form_id`, and a form is known by that with all its fields. An outcome
//! may hold a new token, so it is encrypted with a key that only the same form can give.

use std::time::Duration;

use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::View;
use crate::base::clock::{MINUTE, Time};
use crate::base::secret::Secret;
use crate::base::vault::Cipher;
use crate::web::Refusal;

const LONGEST_WAIT: Duration = MINUTE;
const PAUSE_BETWEEN_LOOKS: Duration = Duration::from_millis(50);

const UNFINISHED: Refusal = Refusal::fixed(
    StatusCode::CONFLICT,
    "This form has been sent already",
    "It is not known yet what came of it. Open the page again to see.",
);

pub async fn carry_out<Outcome: Serialize + DeserializeOwned>(
    view: &View,
    work: impl Future<Output = Result<Outcome, Refusal>>,
) -> Result<Outcome, Refusal> {
    if view.fields.get("form_id").is_none() {
        return work.await;
    }
    let store = &view.context.services.store;
    let session = view.context.session()?.id();
    let whole = (view.csrf_token(), view.path(), view.fields.posted());
    let whole = Secret::new(serde_json::to_string(&whole).map_err(anyhow::Error::from)?);
    let form = whole.digest();
    let cipher = Cipher::new(whole.derive("outcome").expose().as_bytes(), "the form".into())?;

    while !store.write(move |db| db.insert_sent_form(form, session, Time::now())).await? {
        let look = move |db: &crate::store::Db<'_>| {
            Ok::<_, Refusal>((db.has_session(session)?, db.sent_form(form)?))
        };
        match store.read(look).await? {
            (false, _) => return Err(Refusal::NOT_AUTHENTICATED),
            (_, Some(sent)) => match sent.result {
                Some(result) => return Ok(cipher.open(&result)?),
                None if sent.sent_at + LONGEST_WAIT <= Time::now() => return Err(UNFINISHED),
                None => tokio::time::sleep(PAUSE_BETWEEN_LOOKS).await,
            },
            // The first was refused, so this one gets its own try.
            (_, None) => {}
        }
    }
    let outcome = work.await;
    let result = outcome.as_ref().ok().map(|outcome| cipher.seal(outcome)).transpose()?;
    let finish = move |db: &crate::store::Db<'_>| match result {
        Some(result) => db.finish_sent_form(form, &result),
        None => db.delete_sent_form(form),
    };
    // The work is done, and its outcome may be a token that is shown only now.
    if let Err(error) = store.write(finish).await {
        tracing::warn!(%error, "a form's outcome was not saved");
    }
    outcome
}
