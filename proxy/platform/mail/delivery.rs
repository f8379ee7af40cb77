//! Sends the mail that is queued, and tries again what did not go.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use crate::base::clock::{HOUR, Time};
use crate::base::erased::spawn_blocking;
use crate::config::{self, Config};
use crate::jobs::{Backoff, Next};
use crate::outbound::smtp::{self, Failure};
use crate::platform::{ActingAs, ActorContext};
use crate::store::{self, Mail, Store, WaitingMail};

/// The pauses between the tries of one letter.
const BACKOFF: Backoff = Backoff { first: Duration::from_secs(2), factor: 2, max: HOUR };
/// After a failure that may pass, the mail server is left alone for this long.
const PAUSE_FOR_THE_SERVER: Duration = Duration::from_secs(1);

/// Sends one letter, if one is due, and says when to look for the next. Only whoever has claimed
/// the mail job may call it, or a letter could go out twice.
pub async fn send_next(config: Arc<Config>, store: &Store) -> Result<Next> {
    // A reload may have just turned mail off. The job then stays due until mail is on again.
    let Some(settings) = &config.mail else { return Ok(Next::Again) };
    let now = Time::now();
    let Some(waiting) = store.read(move |db| db.next_mail(now)).await? else {
        return match store.read(|db| db.next_mail_time()).await? {
            Some(due) => Ok(Next::After(Duration::from_secs((due.0 - now.0).max(0) as u64))),
            None => Ok(Next::Stop),
        };
    };
    // The letter is put off before it is sent. If the outcome then cannot be recorded, the letter is
    // not sent again and again, since this write fails too.
    let WaitingMail { id, tries, .. } = waiting;
    store.write(move |db| db.postpone_mail(id, tries, now + smtp::TIMEOUT * 2)).await?;
    let outcome = send(&config, settings, &waiting.mail).await?;
    let next = match outcome {
        Err(Failure::Transient(_)) => Next::After(PAUSE_FOR_THE_SERVER),
        _ => Next::Again,
    };
    store.write(move |db| record(&ActorContext::new(db, &config, None), &waiting, outcome)).await?;
    Ok(next)
}

/// The inner error is the letter's, and the outer one is the gateway's.
async fn send(
    config: &Config,
    settings: &config::Mail,
    mail: &Mail,
) -> Result<Result<(), Failure>> {
    let vault = config.data_dir.vault();
    let sealed = mail.letter.clone();
    let opened = spawn_blocking(move || vault.open(&sealed)).await?;
    if mail.expires_at <= Time::now() {
        return Ok(Err(Failure::Permanent("it could not be sent in time".into())));
    }
    match opened {
        Ok(letter) => Ok(smtp::send(config, settings, &mail.recipient, letter).await),
        Err(error) => Ok(Err(Failure::Permanent(format!("{error:#}")))),
    }
}

fn record(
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
        Err(Failure::Transient(error)) => {
            tracing::warn!(id, kind = mail.kind, error, "a mail will be tried again");
            act.db.postpone_mail(*id, tries + 1, act.now + BACKOFF.pause(*tries))
        }
        Err(Failure::Permanent(error)) => {
            tracing::warn!(id, kind = mail.kind, error, "a mail was given up");
            let wiki = match mail.wiki {
                Some(wiki) => act.db.wiki_with_id(wiki)?,
                None => None,
            };
            let detail = format!("A mail to {} could not be sent", mail.recipient);
            act.through("Mail").audit(wiki.as_ref(), ActingAs::User, "mail.fail", detail)?;
            act.db.finish_mail(*id, Some(&error))
        }
    }
}
