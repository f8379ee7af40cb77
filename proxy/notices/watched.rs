//! Picks out of some commits what they did at one watch's page or folder, and who did it.

use git2::Oid;

use super::{MOST_COMMITS, News};
use crate::access::{Area, Key};
use crate::repository::Author;
use crate::wiki::Result;
use crate::wiki::reading::Snapshot;

/// What one commit did to one file.
pub(super) struct Item {
    pub file: String,
    /// The version that it wrote, or else the one that it removed.
    pub blob: Oid,
    pub page: String,
    pub exists: bool,
    pub author: String,
    /// Of the one who is known to have done it. A commit from elsewhere can name anyone.
    pub address: Option<String>,
}

/// Also returns the new name of the watched page, if it has been renamed. `None` watches
/// everything.
pub(super) fn gather(
    wiki: &Snapshot<'_>,
    area: Option<&Area>,
    news: &[News],
) -> Result<(Vec<Item>, Option<Area>)> {
    let is_the_page = |file: &&String| {
        file.ends_with(".md") && area.is_some_and(|area| *area.key() == Key::of(file))
    };
    let mut moved_to = None;
    if let Some(file) = news.iter().flat_map(|one| &one.files).rfind(is_the_page) {
        let now = Some(wiki.name_now(file)?).filter(|now| now != file);
        moved_to = now.and_then(|now| Area::at(&wiki.page_of(&now)?));
    }
    let is_watched = |file: &&String| {
        area.is_none() || area.into_iter().chain(&moved_to).any(|area| area.covers(&Key::of(file)))
    };

    let id = wiki.folder.wiki_id();
    let mut pushes = wiki.outside.read(move |db| db.pushes(id, MOST_COMMITS))?;
    let ids: Vec<String> = news.iter().map(|one| one.commit.id.to_string()).collect();
    pushes.retain(|push| ids.contains(&push.new));
    let senders = wiki.senders(&pushes);
    let mut items = Vec::new();
    for News { commit, files } in news {
        let whole = wiki.objects.commit(commit.id)?;
        let (author, address) = match senders.get(&commit.id) {
            Some(push) => (push.author.clone(), Some(push.email.clone())),
            None => {
                let is_ours = whole.committer().email_bytes() == Author::gateway().email.as_bytes();
                let address = String::from_utf8_lossy(whole.author().email_bytes()).into_owned();
                (commit.author.clone(), is_ours.then_some(address))
            }
        };
        for file in files.iter().filter(is_watched) {
            let mut version = None;
            for id in std::iter::once(commit.id).chain(whole.parent_ids()) {
                version = version.or(wiki.objects.entry(id, file)?.filter(|one| !one.is_folder()));
            }
            let Some((version, page)) = version.zip(wiki.page_of(file)) else { continue };
            items.push(Item {
                file: file.clone(),
                blob: version.id,
                page,
                exists: wiki.index.file(file)?.is_some(),
                author: author.clone(),
                address: address.clone(),
            });
        }
    }
    Ok((items, moved_to))
}
