//! What an operator does on the command line, and what they can see on the server.

use git2::Repository;

use super::{FileReader, Files, TestGateway, is_shared};
use crate::access::{Grant, Level, Levels, Role, Subject, Subtree};
use crate::base::secret::Secret;
use crate::base::wiki_token::{self, MintedToken};
use crate::jobs::JobKind;
use crate::outbound::smtp::Letter;
use crate::platform::protection::{self, Purpose, Survey};
use crate::platform::tokens::NewToken;
use crate::platform::wiki_changes::WikiChanges;
use crate::platform::{self, ActorContext, grants, tokens, users, wikis};
use crate::repository::{Folder, WikiFolders};
use crate::store::{User, Wiki, WikiSettings};

/// The lowest cost that bcrypt takes. The usual one would be most of a short test's time.
const BCRYPT_COST: u32 = 4;

pub struct TestToken {
    pub id: String,
    pub text: String,
}

impl TestToken {
    fn of(minted: MintedToken) -> Self {
        Self { id: minted.id, text: minted.text.expose().into() }
    }
}

impl TestGateway {
    /// Runs `job` in one transaction, as the command line would.
    pub fn operate<T>(&self, job: impl FnOnce(&ActorContext<'_>) -> platform::Result<T>) -> T {
        let _entered = self.simulation.enter();
        let running = self.running();
        let store = &running.services.store;
        store.write_blocking(|db| job(&ActorContext::new(db, &running.config, None))).unwrap()
    }

    /// Adds the user if there is none with this address.
    pub fn user(&self, email: &str) -> User {
        self.operate(|act| users::add(act, &email.parse()?, None, None))
    }

    pub fn wiki(&self, slug: &str) -> Wiki {
        let store = &self.running().services.store;
        store.read_blocking(|db| wikis::find(db, &slug.parse()?)).unwrap()
    }

    /// `read` says who may read the wiki.
    pub fn create_wiki(&self, slug: &str, owner: &str, read: Level) {
        let owner = self.user(owner);
        self.operate(|act| {
            let levels = Levels { read, ..Levels::default() };
            let settings = WikiSettings { name: slug.parse()?, upstream: None, levels };
            wikis::create(act, &slug.parse()?, &owner, &settings)
        });
    }

    pub fn grant(&self, slug: &str, email: &str, role: Role) {
        self.put_grant(slug, email, Grant { flags: role.flags(), approved: true });
    }

    pub fn put_grant(&self, slug: &str, email: &str, grant: Grant) {
        let wiki = self.wiki(slug);
        let subject = Subject::User(self.user(email).id);
        self.operate(|act| grants::put(act, &wiki, &subject, grant));
    }

    pub fn revoke_grant(&self, slug: &str, email: &str) {
        let wiki = self.wiki(slug);
        let subject = Subject::User(self.user(email).id);
        self.operate(|act| grants::revoke(act, &wiki, &subject));
    }

    pub fn set_disabled(&self, email: &str, is_disabled: bool) {
        let user = self.user(email);
        self.operate(|act| users::set_disabled(act, &user, is_disabled));
    }

    pub fn unlink(&self, email: &str) {
        let user = self.user(email);
        self.operate(|act| users::unlink_all(act, &user));
    }

    /// Makes a token as its user would in the dashboard.
    pub fn token(&self, slug: &str, email: &str, role: Role, folder: Option<&str>) -> TestToken {
        let minted = self.mint_token();
        let new = new_token(role, folder);
        let wiki = self.wiki(slug);
        let user = self.user(email);
        self.operate(|act| tokens::create(&act.acting_as(&user), &wiki, &user, new, &minted));
        TestToken::of(minted)
    }

    /// Makes a token as `ottergate token create` does, so `role` may be above the user's own.
    pub fn token_from_operator(
        &self,
        slug: &str,
        email: &str,
        role: Role,
        folder: Option<&str>,
    ) -> TestToken {
        let minted = self.mint_token();
        let new = new_token(role, folder);
        let wiki = self.wiki(slug);
        let user = self.user(email);
        self.operate(|act| tokens::create(act, &wiki, &user, new, &minted));
        TestToken::of(minted)
    }

    /// Ids are counted and not random, because a commit's message names the token.
    fn mint_token(&self) -> MintedToken {
        let number = self.token_count.get();
        self.token_count.set(number + 1);
        let id = format!("{number:012x}");
        let secret = format!("{number:040x}");
        MintedToken {
            bcrypt_hash: bcrypt::hash(&secret, BCRYPT_COST).unwrap(),
            hash_prefix: wiki_token::hash_prefix(&secret),
            text: Secret::new(format!("{}{id}_{secret}", wiki_token::PREFIX)),
            id,
        }
    }

    /// Does what `ottergate wiki set` does.
    pub fn change_wiki(&self, slug: &str, changes: &WikiChanges) {
        if let Some(page) = changes.page_to_survey() {
            self.operate_at(slug, page, Purpose::Protect, |act, wiki, survey| {
                changes.apply(act, wiki, Some(survey))
            });
        } else {
            let wiki = self.wiki(slug);
            self.operate(|act| changes.apply(act, &wiki, None));
        }
    }

    /// Lets only these people, and owners, read a page or a folder.
    pub fn protect(&self, slug: &str, path: &str, readers: &[&str]) {
        let subtree = path.parse().unwrap();
        let readers: Vec<Subject> = readers.iter().map(|email| email.parse().unwrap()).collect();
        self.operate_at(slug, &subtree, Purpose::Protect, |act, wiki, survey| {
            protection::protect(act, wiki, survey, &subtree, Some(readers.clone()), None)
        });
    }

    /// Removes a rule, and leaves its history hidden.
    pub fn unprotect(&self, slug: &str, path: &str) {
        let subtree = path.parse().unwrap();
        self.operate_at(slug, &subtree, Purpose::Unprotect, |act, wiki, survey| {
            protection::unprotect(act, wiki, survey, &subtree, false)
        });
    }

    /// Changes a wiki's rules at `subtree`, while no write can land in the wiki.
    fn operate_at<T>(
        &self,
        slug: &str,
        subtree: &Subtree,
        purpose: Purpose,
        job: impl Fn(&ActorContext<'_>, &Wiki, &Survey) -> platform::Result<T>,
    ) {
        let _entered = self.simulation.enter();
        let running = self.running();
        let store = &running.services.store;
        let wiki = self.wiki(slug);
        let change = |survey: &Survey| {
            store.write_blocking(|db| {
                let act = ActorContext::new(db, &running.config, None);
                job(&act, &wikis::find(db, &wiki.slug)?, survey)
            })
        };
        protection::with_survey(store, &running.config, &wiki, subtree, purpose, change).unwrap();
    }

    /// Takes the letters that are waiting in the queue. None is ever sent.
    pub fn take_mail(&self) -> Vec<Letter> {
        self.operate(|act| {
            let mut letters = Vec::new();
            while let Some(waiting) = act.db.next_mail(act.now)? {
                letters.push(act.config.data_dir.vault().open(&waiting.mail.letter)?);
                act.db.finish_mail(waiting.id, None)?;
            }
            Ok(letters)
        })
    }

    /// Has the wiki's watchers and webhooks looked at now. The job's own timer runs on real time.
    pub fn run_notices(&self, slug: &str) {
        let wiki = self.wiki(slug).id;
        self.operate(|act| Ok(act.db.ask_for_job(JobKind::Notices, wiki)?));
        self.running().services.jobs.wake(JobKind::Notices);
    }

    /// Reads the files of a wiki's last commit from where they are stored, with no request.
    pub fn stored_files(&self, wiki: &Wiki, reader: &mut FileReader) -> Files {
        let _entered = self.simulation.enter();
        let open_observer = || {
            let data_dir = self.config_on("observer").data_dir;
            data_dir.open_store().unwrap();
            data_dir
        };
        let data_dir = if is_shared() {
            self.observer.get_or_init(open_observer)
        } else {
            &self.running().config.data_dir
        };
        WikiFolders::of(data_dir).catch_up(wiki).unwrap();
        let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
        let repo = Repository::open_bare(folder.repo().join(".git")).unwrap();
        reader.files_at(&repo, repo.refname_to_id("HEAD").unwrap())
    }
}

fn new_token(role: Role, folder: Option<&str>) -> NewToken {
    let folder = folder.map(|folder| folder.parse().unwrap());
    NewToken { name: None, role, folder, expires_at: None }
}
