//! The mail queue. A letter is queued in the transaction that causes it, and sent in the
//! background.

pub mod delivery;
pub mod letters;

use std::time::Duration;

use super::{ActorContext, Result};
use crate::base::clock::{HOUR, days};
use crate::base::names::{Email, WikiId};
use crate::config;
use crate::outbound::smtp::Letter;
use crate::store::{self, Db, Mail};

/// The queue is limited so that a mail server that is down for long cannot fill the disk.
const MAX_WAITING: u32 = 20_000;

pub struct Envelope<'a> {
    /// The kind of mail. Each kind has its own limit for a recipient, so that invitations cannot
    /// keep a sign-in code from them.
    pub kind: &'static str,
    /// Who causes the mail. It is `None` for the command line and for the recipient's own watch,
    /// which have no limits.
    pub sender: Option<String>,
    pub recipient: &'a Email,
    pub wiki: Option<WikiId>,
    /// How long the mail is of use. If it has not been sent by then, it is given up.
    pub lifetime: Duration,
}

impl<'a> Envelope<'a> {
    pub fn from_the_actor(
        act: &ActorContext<'_>,
        kind: &'static str,
        recipient: &'a Email,
        wiki: Option<WikiId>,
    ) -> Self {
        let sender = act.actor.map(|user| format!("user:{}", user.id));
        Self { kind, sender, recipient, wiki, lifetime: days(3) }
    }
}

/// Whether mail that can wait may be posted. Half of the queue is kept for the rest.
pub fn has_room_to_spare(db: &Db<'_>) -> store::Result<bool> {
    Ok(db.count_waiting_mail()? < MAX_WAITING / 2)
}

/// Queues a mail, and says whether it will go out: mail may be off, or a limit reached. `write` is
/// called only for a mail that will go out.
pub fn post(
    act: &ActorContext<'_>,
    envelope: Envelope<'_>,
    write: impl FnOnce() -> Result<Letter>,
) -> Result<bool> {
    let Some(limits) = &act.config.mail else { return Ok(false) };
    // Many servers pass `me%else.org@corp.com` on, and whoever read it would count as corp.com's.
    if envelope.recipient.as_str().contains(['%', '!']) {
        return Ok(false);
    }
    if let Some(sender) = &envelope.sender
        && is_over_a_limit(act, limits, sender, &envelope)?
    {
        tracing::info!(kind = envelope.kind, sender, "a mail was over a limit, and was not sent");
        return Ok(false);
    }
    let Envelope { kind, sender, recipient, wiki, lifetime } = envelope;
    let mail = Mail {
        kind: kind.into(),
        sender: sender.unwrap_or_default(),
        recipient: recipient.clone(),
        wiki,
        // The letter is encrypted, since it may hold a link that signs its reader in.
        letter: act.config.data_dir.vault().seal(&write()?)?,
        expires_at: act.now + lifetime,
    };
    act.db.insert_mail(&mail, act.now)?;
    Ok(true)
}

fn is_over_a_limit(
    act: &ActorContext<'_>,
    limits: &config::Mail,
    sender: &str,
    envelope: &Envelope<'_>,
) -> Result<bool> {
    let from_sender = act.db.count_mail_from(sender, act.now - days(1))?;
    if u64::from(from_sender) >= limits.per_sender_per_day {
        return Ok(true);
    }
    // Only mail that is still of use counts, so that asking in someone's name cannot leave them
    // with none.
    let since = act.now - envelope.lifetime.min(HOUR);
    let to_recipient = act.db.count_mail_to(envelope.recipient, envelope.kind, since)?;
    if u64::from(to_recipient) >= limits.per_recipient_per_hour {
        return Ok(true);
    }
    Ok(act.db.count_waiting_mail()? >= MAX_WAITING)
}
