//! A worker whose folder is not where drafts are kept is lent one person's, for one request.
//!
//! That is so in an excerpt, which gets those of the pages that it has, and in a replica.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use http::StatusCode;
use parking_lot::Mutex;

use super::{PreparedPermit, Result};
use crate::access::Cut;
use crate::base::clock::Time;
use crate::base::erased::spawn_blocking;
use crate::base::names::{RepositoryId, UserId};
use crate::repository::Folder;
use crate::store::shared::Shared;
use crate::store::{Draft, DraftAuthor, Drafts, Store};
use crate::web::Refusal;

const TOO_MANY: Refusal = Refusal::fixed(
    StatusCode::PAYLOAD_TOO_LARGE,
    "This wiki has too many drafts",
    "You can still keep 1 MiB of them. Save the page, or discard some in Housekeeping.",
);

type Turn = tokio::sync::Mutex<()>;
type Borrower = (RepositoryId, Option<UserId>);

/// An excerpt holds one person's drafts at a time. A replica holds one loan of each person's.
#[derive(Default)]
struct Loans(Mutex<HashMap<Borrower, Weak<Turn>>>);

impl Loans {
    fn turn(&self, folder: &Folder, user: UserId) -> Arc<Turn> {
        let (key, mut all) =
            ((folder.id(), Some(user).filter(|_| !folder.is_an_excerpt())), self.0.lock());
        all.retain(|_, turn| turn.strong_count() > 0);
        let turn = all.get(&key).and_then(Weak::upgrade).unwrap_or_default();
        all.insert(key, Arc::downgrade(&turn));
        turn
    }
}

pub struct Loan {
    /// Keeps the borrower's folder.
    permit: PreparedPermit,
    borrower: Folder,
    wiki: Folder,
    /// If so, they are kept there and not in the wiki's folder.
    shared: Option<Arc<Shared>>,
    author: (String, UserId),
    lent: Vec<Draft>,
    mark: i64,
    began: Time,
    _turn: tokio::sync::OwnedMutexGuard<()>,
}

pub struct DraftLender {
    store: Store,
    loans: Loans,
}

impl DraftLender {
    pub(super) fn new(store: Store) -> Self {
        Self { store, loans: Loans::default() }
    }

    /// `None` if the worker has them already, or the permit is not a user's.
    pub async fn lend(&self, permit: &PreparedPermit) -> Result<Option<Loan>> {
        let (borrower, shared) = (permit.folder().clone(), self.store.shared().cloned());
        let Some(user) = permit.user().filter(|_| shared.is_some() || borrower.is_an_excerpt())
        else {
            return Ok(None);
        };
        let _turn = self.loans.turn(&borrower, user.id).lock_owned().await;
        let (wiki, author) = (permit.served().wiki_folder().clone(), (user.address(), user.id));
        let loan = Loan {
            permit: permit.clone(),
            borrower,
            wiki,
            began: shared.as_ref().map_or_else(Time::now, |shared| shared.time()),
            shared,
            author,
            lent: Vec::new(),
            mark: 0,
            _turn,
        };
        let lend = move || {
            let (address, user) = &loan.author;
            let mut lent = match &loan.shared {
                Some(shared) => shared
                    .ask_blocking(|db| db.drafts_of(loan.wiki.wiki_id(), address, Some(*user)))?,
                None => loan.in_folder(&loan.wiki, |drafts| drafts.of(address))?,
            };
            lent.retain(|draft| loan.shows(draft));
            let mark = loan.in_folder(&loan.borrower, |drafts| drafts.lend(address, &lent))?;
            Ok(Some(Loan { lent, mark, ..loan }))
        };
        spawn_blocking(lend).await.map_err(anyhow::Error::from)?
    }
}

impl Loan {
    pub async fn take_back(self) -> Result<()> {
        let take = move || {
            let (address, user) = &self.author;
            let now =
                self.in_folder(&self.borrower, |drafts| drafts.take_back(address, self.mark))?;
            let mut now = now.ok_or(Refusal::BUSY)?;
            now.retain(|draft| self.shows(draft));
            let author =
                DraftAuthor { address: address.clone(), user: Some(*user), last_saved: self.began };
            let has_room = match &self.shared {
                _ if now == self.lent => true,
                Some(shared) => shared.change_blocking(|db| {
                    db.exchange_drafts(self.wiki.wiki_id(), &author, (&self.lent, &now))
                })?,
                None => {
                    self.in_folder(&self.wiki, |drafts| drafts.exchange(address, &self.lent, &now))?
                }
            };
            Ok(has_room.then_some(()).ok_or(TOO_MANY)?)
        };
        spawn_blocking(take).await.map_err(anyhow::Error::from)?
    }

    fn shows(&self, draft: &Draft) -> bool {
        self.permit.cut().is_none_or(|cut: &Cut| cut.shows(&draft.page))
    }

    fn in_folder<T: Send>(
        &self,
        folder: &Folder,
        job: impl FnOnce(&Drafts) -> crate::store::Result<T> + Send,
    ) -> anyhow::Result<T> {
        let (address, user) = &self.author;
        anyhow::ensure!(folder.is_ours(), "the wiki has been deleted");
        folder
            .sandbox()
            .run(|| Ok(job(&Drafts::open_for(&folder.path().join("wiki.db"), address, *user)?)?))
    }
}
