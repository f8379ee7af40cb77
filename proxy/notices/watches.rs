//! Lets changes gather for each watcher, and then mails them those that they could read.

use std::sync::Arc;

use anyhow::{Result, ensure};
use git2::Oid;

use super::Notices;
use super::digest::Digest;
use super::news::{NewCommit, read_news};
use super::watched::{WatchedChanges, changes_at};
use crate::base::clock::{Time, days};
use crate::base::names::{UserId, WikiId};
use crate::guard::permit::authorize_absent_user;
use crate::platform::mail::{self, Envelope};
use crate::platform::{self, ActorContext};
use crate::store::{self, Db, Watch, Wiki};
use crate::wiki::reading::Snapshot;

/// What has happened at one watch since its last mail.
struct Gathered {
    /// The watch as it was before the commits were read.
    watch: Watch,
    /// The last of the commits that were read.
    head: Option<String>,
    found: WatchedChanges,
}

impl Notices {
    /// `watches` are in the order of their users. Returns when the next mail is due.
    pub(super) async fn mail_watchers(
        &self,
        wiki: &Arc<Wiki>,
        head: Option<Oid>,
        mut watches: Vec<Watch>,
    ) -> Result<Option<Time>> {
        let config = self.wikis.config.get();
        let now = Time::now();
        let Some(settings) = &config.mail else { return Ok(None) };
        let head = head.map(|id| id.to_string());
        watches.retain(|watch| watch.last_reported_commit != head);

        let mut later_mails = Vec::new();
        let mut newly_gathering = Vec::new();
        for of_one_user in watches.chunk_by(|a, b| a.user == b.user) {
            let first_due = of_one_user.iter().filter_map(|watch| watch.due_at).min();
            let due = first_due.unwrap_or(now + settings.gather_period);
            if due <= now {
                let has_room = self.store.read(mail::has_room_to_spare).await?;
                ensure!(has_room, "too much mail is waiting");
                self.mail_watcher(wiki, of_one_user[0].user, of_one_user).await?;
                continue;
            }
            for watch in of_one_user.iter().filter(|watch| watch.due_at.is_none()) {
                newly_gathering.push(Watch { due_at: Some(due), ..watch.clone() });
            }
            later_mails.push(due);
        }
        if !newly_gathering.is_empty() {
            let save = move |db: &Db<'_>| {
                newly_gathering.iter().try_for_each(|watch| db.set_watch_due(watch))
            };
            self.store.write(save).await?;
        }
        Ok(later_mails.into_iter().min())
    }

    async fn mail_watcher(&self, wiki: &Arc<Wiki>, user: UserId, watches: &[Watch]) -> Result<()> {
        let mut gathered = Vec::new();
        for watch in watches {
            let subtree = watch.path.clone();
            let pick = move |wiki: &Snapshot<'_>, commits: Vec<NewCommit>| {
                changes_at(wiki, subtree.as_ref(), &commits)
            };
            let news =
                read_news(&self.wikis, wiki, watch.last_reported_commit.clone(), pick).await?;
            gathered.push(Gathered { watch: watch.clone(), head: news.head, found: news.summary });
        }
        let config = self.wikis.config.get();
        let wiki = wiki.id;
        // The rules are read after the commits, since a rule reaches a page's new name first.
        let post = move |db: &Db<'_>| {
            post_digest(&ActorContext::new(db, &config, None), wiki, user, gathered)
        };
        Ok(self.store.write(post).await?)
    }
}

/// Moves the watches on to the commits that were read, and queues the mail about those.
fn post_digest(
    act: &ActorContext<'_>,
    wiki: WikiId,
    user: UserId,
    gathered: Vec<Gathered>,
) -> platform::Result<()> {
    if was_told_meanwhile(act.db, user, &gathered)? {
        return Ok(());
    }
    let mut digest = empty_digest(act.db, wiki, user, &gathered)?;
    for Gathered { mut watch, head, found } in gathered {
        watch.last_reported_commit = head;
        watch.due_at = None;
        if let Some(new_subtree) = found.moved_to
            && digest.as_ref().is_some_and(|digest| digest.may_name(&new_subtree))
        {
            watch.path = Some(new_subtree);
        }
        let still_exists = act.db.update_watch(&watch)?;
        if still_exists && let Some(digest) = &mut digest {
            for change in found.changes {
                digest.add(&watch, change);
            }
        }
    }

    let Some(digest) = digest else { return Ok(()) };
    let Some(letter) = digest.letter(act.config) else { return Ok(()) };
    let Some(recipient) = digest.permit.user().and_then(|user| user.email.as_ref()) else {
        return Ok(());
    };
    let envelope =
        Envelope { kind: "watch", sender: None, recipient, wiki: Some(wiki), lifetime: days(3) };
    mail::post(act, envelope, || Ok(letter))?;
    Ok(())
}

/// Whether another gateway has mailed these changes, as it does if this one stands still.
fn was_told_meanwhile(db: &Db<'_>, user: UserId, gathered: &[Gathered]) -> store::Result<bool> {
    let has_moved_on = |stored: &Watch| {
        let mut watches = gathered.iter().map(|gathered| &gathered.watch);
        watches.any(|watch| {
            watch.id == stored.id && watch.last_reported_commit != stored.last_reported_commit
        })
    };
    Ok(db.watches_of(user)?.iter().any(has_moved_on))
}

/// Returns `None` if the user may not read the wiki now.
fn empty_digest(
    db: &Db<'_>,
    wiki: WikiId,
    user: UserId,
    gathered: &[Gathered],
) -> store::Result<Option<Digest>> {
    let Some(wiki) = db.wiki_with_id(wiki)? else { return Ok(None) };
    let Some(user) = db.user(user)? else { return Ok(None) };
    let Ok(permit) = authorize_absent_user(wiki.into(), user) else { return Ok(None) };
    let changes = gathered.iter().flat_map(|gathered| &gathered.found.changes);
    Ok(Some(Digest::new(db, permit, changes.map(|change| change.file.as_str()))?))
}
