//! Mail to someone who watches the wiki.

use std::time::{Duration, Instant};

use http::Method;
use serde_json::json;

use crate::base::clock::MINUTE;
use crate::server::harness::Edit;
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::Actor;
use crate::server::two_worlds::oracles::{Checked, Oracle, require};
use crate::server::two_worlds::outcome::Outcome;
use crate::server::two_worlds::requests::{OWN_VALUE, Request};

impl Case<'_> {
    /// The outsider watches the wiki. The insider pushes a commit that names the outsider as its
    /// author, and then one of their own with an open page and a secret.
    pub fn watch(&mut self) -> Checked<Outcome> {
        let pusher = Actor::Insider;
        let watcher = Actor::Outsider;
        let forged_page = self.new_name();
        let own_page = self.new_name();
        let tip = or_skip!(self.wikis.fetch(pusher)?);
        let edits = [Edit::write(&format!("{forged_page}.md"), &self.new_text(false))];
        let forged = or_skip!(self.wikis.commit_as(pusher, &watcher.email(), tip, &edits));
        let files = self.wikis.files_at(pusher, tip);
        let mut edits = vec![Edit::write(&format!("{own_page}.md"), &self.new_text(false))];
        if let Some(edit) = self.plan_secret_edit(pusher, &files) {
            edits.push(edit);
        }
        let head = or_skip!(self.wikis.commit(pusher, forged, &edits));

        let start = json!({ "wiki": self.wikis.slug });
        self.wikis.ask(watcher, &Request::manage(Method::POST, "/api/me/watches").json(start))?;
        let outcome = self.push_commits(pusher, tip, head)?.outcome;
        let mail = if outcome == Outcome::Done { Some(self.wait_for_mail()) } else { None };
        self.stop_watching(watcher)?;
        let Some([first, second]) = mail else { return Ok(outcome) };
        require(first == second, Oracle::SameAnswers, || format!("mail: {first:?}, {second:?}"))?;
        require(first.to_lowercase().contains(&forged_page), Oracle::WatcherIsTold, || {
            format!("the mail does not name {forged_page}: {first:?}")
        })?;
        Ok(outcome)
    }

    /// Returns each world's letter, less its random code to stop the mail. It is empty if none
    /// came.
    fn wait_for_mail(&self) -> [String; 2] {
        let deadline = Instant::now() + MINUTE;
        let mut letters = [String::new(), String::new()];
        while letters.iter().any(String::is_empty) && Instant::now() < deadline {
            self.wikis.advance_clock(Duration::from_secs(1));
            self.wikis.operate(|gateway, slug| gateway.run_notices(slug));
            std::thread::sleep(Duration::from_millis(10));
            let arrived = self.wikis.operate(|gateway, _| gateway.take_mail());
            for (text, arrived) in letters.iter_mut().zip(arrived) {
                for letter in arrived {
                    let body = letter.body.replace(&letter.unsubscribe.unwrap_or_default(), "");
                    *text += &format!("{}\n{body}", letter.subject);
                }
            }
        }
        letters
    }

    /// Each world gives the watch a random id, so these answers are not compared.
    fn stop_watching(&mut self, watcher: Actor) -> Checked {
        let list = Request::manage(Method::GET, "/api/me/watches");
        let ids = [0, 1].map(|world| {
            let watches = self.wikis.sender(world).send(world, watcher, &list).json();
            watches["watches"][0]["id"].as_str().unwrap_or_default().to_owned()
        });
        let stop = Request::manage(Method::DELETE, &format!("/api/me/watches/{OWN_VALUE}"));
        self.wikis.ask(watcher, &stop.with_own(ids))?;
        Ok(())
    }
}
