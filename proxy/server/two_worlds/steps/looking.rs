//! The outsiders' look at the wiki, which is a step of its own and also ends every case.

use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::Actor;
use crate::server::two_worlds::oracles::Checked;
use crate::server::two_worlds::outcome::Outcome;
use crate::server::two_worlds::requests::Request;

/// How many of the latest proposals an outsider reads in full at each look.
const MAX_PROPOSALS_READ: usize = 3;

impl Case<'_> {
    /// Every outsider looks at all that they are shown.
    pub fn look(&mut self) -> Checked<Outcome> {
        self.look_at_history(Actor::Outsider)?;
        self.look_at_history(Actor::Anonymous)?;
        for actor in [Actor::Outsider, Actor::OutsideContributor] {
            let [listing, _] = self.wikis.ask(actor, &Request::get("/proposals"))?;
            let listing = listing.json();
            for proposal in listing["proposals"].as_array().unwrap().iter().take(MAX_PROPOSALS_READ)
            {
                self.wikis.ask(actor, &Request::get(&format!("/proposals/{}", proposal["id"])))?;
            }
        }
        self.check_folder_tokens()?;
        self.check_leavers()?;
        Ok(Outcome::Done)
    }
}
