//! Mails each watcher the changes that have gathered, as far as they could read them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;
use git2::Oid;

use super::watched::{Item, gather};
use super::{News, Notices};
use crate::access::Seals;
use crate::base::clock::{Time, days};
use crate::guard::permit::{Permit, authorize_user};
use crate::operations::addresses::url_of;
use crate::outbound::smtp::Letter;
use crate::platform::mail::{self, Envelope};
use crate::platform::{self, ActorContext};
use crate::store::{self, Db, Watch, Wiki};
use crate::wiki::reading::Snapshot;

const MOST_PAGES: usize = 50;

impl Notices {
    /// Returns when the next mail is due.
    pub(super) async fn mail_watchers(
        &self,
        wiki: &Arc<Wiki>,
        head: Option<Oid>,
        mut watches: Vec<Watch>,
    ) -> Result<Option<Time>> {
        let (config, now, mut next) = (self.wikis.config.get(), Time::now(), None::<Time>);
        let Some(settings) = &config.mail else { return Ok(None) };
        watches.retain(|watch| watch.told_of != head.map(|id| id.to_string()));
        let mut begun = Vec::new();
        for own in watches.chunk_by(|a, b| a.user == b.user) {
            let due = own
                .iter()
                .filter_map(|watch| watch.due_at)
                .min()
                .unwrap_or(now + settings.gathering);
            if due <= now {
                anyhow::ensure!(
                    self.store.read(mail::has_room_to_spare).await?,
                    "too much mail is waiting"
                );
                self.mail(wiki, own.to_vec()).await?;
            } else {
                begun.extend(
                    own.iter()
                        .filter(|watch| watch.due_at.is_none())
                        .map(|watch| Watch { due_at: Some(due), ..watch.clone() }),
                );
                next = Some(next.map_or(due, |next| next.min(due)));
            }
        }
        if !begun.is_empty() {
            self.store
                .write(move |db| -> store::Result<_> {
                    begun.iter().try_for_each(|watch| db.set_watch_due(watch))
                })
                .await?;
        }
        Ok(next)
    }

    /// The watches are one person's.
    async fn mail(&self, wiki: &Arc<Wiki>, watches: Vec<Watch>) -> Result<()> {
        let (mut gathered, before) = (Vec::new(), watches.clone());
        for mut watch in watches {
            let area = watch.path.clone();
            let gather =
                move |wiki: &Snapshot<'_>, news: Vec<News>| gather(wiki, area.as_ref(), &news);
            let found;
            (watch.told_of, found) = self.with_news(wiki, watch.told_of, gather).await?;
            gathered.push((Watch { due_at: None, ..watch }, found));
        }
        let (config, id) = (self.wikis.config.get(), wiki.id);
        // The rules are read after the commits, since a rule reaches a page's new name first.
        let post = move |db: &Db<'_>| -> platform::Result<()> {
            // Another gateway has taken over, if this one stood still.
            let has_moved_on = |now: &Watch| {
                before.iter().any(|then| then.id == now.id && then.told_of != now.told_of)
            };
            if db.watches_of(before[0].user)?.iter().any(has_moved_on) {
                return Ok(());
            }
            let (wiki, user) = (db.wiki_with_id(id)?, db.user(before[0].user)?);
            let permit =
                wiki.zip(user).and_then(|(wiki, user)| authorize_user(wiki.into(), user).ok());
            let cut = permit.as_ref().and_then(Permit::cut);
            let items = gathered.iter().flat_map(|(_, (items, _))| items);
            let files = items.map(|item| item.file.as_str());
            let seals = match permit.as_ref().filter(|_| cut.is_some()) {
                Some(permit) => db.seals_on(id, &permit.wiki().policy.possibly_sealed(files))?,
                None => Seals::default(),
            };
            let has_history = permit
                .as_ref()
                .is_some_and(|permit| permit.cut().is_none_or(|cut| !cut.lacks_history));
            let (mut pages, mut code) = (BTreeMap::<String, (BTreeSet<String>, bool)>::new(), None);
            for (watch, (items, moved_to)) in gathered {
                let watch = Watch {
                    path: moved_to
                        .filter(|area| {
                            permit.is_some() && cut.is_none_or(|cut| cut.shows(area.as_str()))
                        })
                        .or(watch.path),
                    ..watch
                };
                if !db.update_watch(&watch)? {
                    continue;
                }
                let is_news = |item: &Item| {
                    cut.is_none_or(|cut| cut.shows_version(&item.file, item.blob, &seals))
                        && (has_history || item.exists)
                        && permit
                            .as_ref()
                            .is_some_and(|permit| Some(permit.author().email) != item.address)
                };
                for item in items.into_iter().filter(is_news) {
                    let (authors, is_gone) = pages.entry(item.page).or_default();
                    *is_gone |= item.file.ends_with(".md") && !item.exists;
                    let author = match permit.as_ref().is_some_and(|one| one.hides_addresses()) {
                        true => crate::base::names::without_addresses(&item.author),
                        false => item.author,
                    };
                    authors.extend(has_history.then_some(author));
                    code = Some(watch.id.clone());
                }
            }
            let Some((permit, code)) = permit.zip(code) else { return Ok(()) };
            let Some(recipient) = permit.user().and_then(|user| user.email.as_ref()) else {
                return Ok(());
            };
            let (site, stop) = (
                config.wiki_url(&permit.wiki().slug),
                format!("{}/app/unwatch?code={code}", config.public_url),
            );
            let line = |(page, (authors, is_gone)): (&String, &(BTreeSet<String>, bool))| {
                let names: Vec<String> = authors
                    .iter()
                    .take(5)
                    .map(|name| name.replace(char::is_control, " "))
                    .collect();
                let by = if names.is_empty() {
                    String::new()
                } else {
                    format!(", by {}", names.join(", "))
                };
                if *is_gone {
                    format!("{page}: deleted or moved{by}\n\n")
                } else {
                    format!("{page}{by}\n{}\n\n", url_of(&site, page))
                }
            };
            let list: String = pages.iter().take(MOST_PAGES).map(line).collect();
            let more = Some(pages.len())
                .filter(|count| *count > MOST_PAGES)
                .map(|count| format!("And {} more.\n\n", count - MOST_PAGES));
            let what = pages
                .keys()
                .next()
                .filter(|_| pages.len() == 1)
                .cloned()
                .unwrap_or_else(|| format!("{} pages", pages.len()));
            let letter = Letter {
                subject: format!("{what} changed in the wiki \"{}\"", permit.wiki().name),
                body: format!(
                    "{list}{}To get no more mail about this wiki:\n{stop}\n",
                    more.unwrap_or_default()
                ),
                unsubscribe: Some(stop),
            };
            let envelope = Envelope {
                kind: "watch",
                sender: None,
                recipient,
                wiki: Some(id),
                lifetime: days(3),
            };
            mail::post(&ActorContext::new(db, &config, None), envelope, || Ok(letter)).map(drop)
        };
        Ok(self.store.write(post).await?)
    }
}
