//! Sends what is queued, and tries again what did not go.

use std::sync::Arc;
use std::time::Duration;

use crate::base::clock::{HOUR, Time};
use crate::base::erased::spawn_blocking;
use crate::config::Config;
use crate::outbound::smtp::{self, Failure};
use crate::platform::ActorContext;
use crate::store::{self, Db, Store, WaitingMail};

/// It doubles with each try, up to an hour.
const FIRST_PAUSE: Duration = Duration::from_secs(2);

/// Returns when nothing is due, or the server is failing.
pub async fn send_what_is_due(config: &Arc<Config>, store: &Store) -> anyhow::Result<()> {
    let Some(settings) = &config.mail else { return Ok(()) };
    while store.read(|db| db.next_mail(Time::now())).await?.is_some() {
        // If this process dies in the middle, the letter is due again later.
        let claim = |db: &Db<'_>| -> store::Result<_> {
            let Some(next) = db.next_mail(Time::now())? else { return Ok(None) };
            db.postpone_mail(next.id, next.tries, Time::now() + smtp::TIMEOUT * 2)?;
            Ok(Some(next))
        };
        let Some(waiting) = store.write(claim).await? else { break };
        let (vault, sealed) = (config.data_dir.vault(), waiting.mail.letter.clone());
        let outcome = match spawn_blocking(move || vault.open(&sealed)).await? {
            _ if waiting.mail.expires_at <= Time::now() => {
                Err(Failure::Lasting("it could not be sent in time".into()))
            }
            Ok(letter) => smtp::send(config, settings, &waiting.mail.recipient, letter).await,
            Err(error) => Err(Failure::Lasting(format!("{error:#}"))),
        };
        let (config, is_failing) = (config.clone(), matches!(outcome, Err(Failure::Passing(_))));
        store
            .write(move |db| settle(&ActorContext::new(db, &config, None), &waiting, outcome))
            .await?;
        if is_failing {
            break;
        }
    }
    Ok(())
}

fn settle(
    act: &ActorContext<'_>,
    waiting: &WaitingMail,
    outcome: Result<(), Failure>,
) -> store::Result<()> {
    let WaitingMail { id, tries, mail } = waiting;
    match outcome {
        Ok(()) => {
            tracing::info!(id, kind = mail.kind, "sent a mail");
            act.db.finish_mail(*id, None)
        }
        Err(Failure::Passing(error)) => {
            tracing::warn!(id, kind = mail.kind, error, "a mail will be tried again");
            let pause = (FIRST_PAUSE * (1 << (*tries).min(12))).min(HOUR);
            act.db.postpone_mail(*id, tries + 1, act.now + pause)
        }
        Err(Failure::Lasting(error)) => {
            tracing::warn!(id, kind = mail.kind, error, "a mail was given up");
            let wiki = mail.wiki.map(|wiki| act.db.wiki_with_id(wiki)).transpose()?.flatten();
            let detail = format!("A mail to {} could not be sent", mail.recipient);
            act.by("Mail").note(wiki.as_ref(), false, "mail.fail", detail)?;
            act.db.finish_mail(*id, Some(&error))
        }
    }
}
