//! Carries a form out once. When a double click or a reload sends it again, it gets the first
//! outcome again, from whichever gateway.
//!
//! Each page has a random `form_id`, and a form is known by that with all its fields. An outcome
//! may hold a new token, so it is encrypted with a key that only the same form can give.

use std::time::Duration;

use futures_util::future::BoxFuture;
use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::View;
use crate::base::clock::{MINUTE, Time};
use crate::base::names::SessionId;
use crate::base::secret::{Digest, Secret};
use crate::base::vault::{Cipher, Sealed};
use crate::store::{Db, Store};
use crate::web::Refusal;

/// How long after a form was first sent a repeat still waits for its outcome.
const MAX_WAIT: Duration = MINUTE;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

const UNFINISHED: Refusal = Refusal::fixed(
    StatusCode::CONFLICT,
    "This form has been sent already",
    "It is not known yet what came of it. Open the page again to see.",
);

/// Does the `work` of the form in `view`, unless that has been done already, and hands the view
/// back with the outcome. If the form is refused, there is no outcome and `view.refusal` says why.
/// Only a failure of the server is an error.
pub async fn carry_out<Outcome: Serialize + DeserializeOwned + Send + 'static>(
    view: View,
    work: impl for<'a> FnOnce(&'a View) -> BoxFuture<'a, Result<Outcome, Refusal>> + Send + 'static,
) -> Result<(View, Option<Outcome>), Refusal> {
    // A second click makes the browser drop the first request. Its work must still run to the end
    // and have its outcome stored, so it gets a task of its own.
    let task = tokio::spawn(async move {
        let outcome = run_or_recall(&view, work(&view)).await;
        (view, outcome)
    });
    let (mut view, outcome) = task.await.map_err(anyhow::Error::from)?;
    match outcome {
        Ok(outcome) => Ok((view, Some(outcome))),
        Err(refusal) if refusal.status.is_client_error() => {
            view.refusal = Some(refusal);
            Ok((view, None))
        }
        Err(failure) => Err(failure),
    }
}

async fn run_or_recall<Outcome: Serialize + DeserializeOwned>(
    view: &View,
    work: impl Future<Output = Result<Outcome, Refusal>>,
) -> Result<Outcome, Refusal> {
    if view.fields.get("form_id").is_none() {
        return work.await;
    }
    let store = &view.context.services.store;
    let session = view.context.session()?.id();
    let contents = contents_of(view)?;
    let form = contents.digest();
    let cipher = Cipher::new(contents.derive("outcome").expose().as_bytes(), "the form".into())?;

    if let Some(earlier) = claim_or_wait(store, form, session).await? {
        return Ok(cipher.open(&earlier)?);
    }
    let outcome = work.await;
    let sealed = match &outcome {
        Ok(outcome) => Some(cipher.seal(outcome)?),
        Err(_) => None,
    };
    finish(store, form, sealed).await;
    outcome
}

/// Returns all that tells this form from any other.
fn contents_of(view: &View) -> anyhow::Result<Secret> {
    let contents = (view.csrf_token(), view.path(), view.fields.posted());
    Ok(Secret::new(serde_json::to_string(&contents)?))
}

/// Claims the form for this request, and returns `None`. If another request has claimed it, this
/// waits for that one's outcome and returns it.
async fn claim_or_wait(
    store: &Store,
    form: Digest,
    session: SessionId,
) -> Result<Option<Sealed>, Refusal> {
    loop {
        if store.write(move |db| db.insert_sent_form(form, session, Time::now())).await? {
            return Ok(None);
        }
        let find_earlier = move |db: &Db<'_>| {
            if !db.has_session(session)? {
                return Err(Refusal::NOT_AUTHENTICATED);
            }
            Ok(db.sent_form(form)?)
        };
        // If the earlier request has been refused meanwhile, this one gets its own try.
        let Some(earlier) = store.read(find_earlier).await? else { continue };
        if let Some(outcome) = earlier.result {
            return Ok(Some(outcome));
        }
        if earlier.sent_at + MAX_WAIT <= Time::now() {
            return Err(UNFINISHED);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Stores a form's outcome. A form that has none is forgotten, so that it can be sent again.
async fn finish(store: &Store, form: Digest, outcome: Option<Sealed>) {
    let save = move |db: &Db<'_>| match outcome {
        Some(outcome) => db.finish_sent_form(form, &outcome),
        None => db.delete_sent_form(form),
    };
    // A failure is only logged: the work is done, and may have made a token that is shown only now.
    if let Err(error) = store.write(save).await {
        tracing::warn!(%error, "a form's outcome was not saved");
    }
}
