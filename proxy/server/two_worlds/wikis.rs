//! One wiki in each world. Every request goes to both, and their answers are compared here.

use std::collections::BTreeMap;
use std::time::Duration;

use super::cast::{self, AGENTS_FOLDER, Actor, MEMBERS};
use super::names::is_secret;
use super::oracles::{Checked, Oracle, require};
use super::requests::{Credential, Request};
use crate::access::{Level, Role};
use crate::base::clock::Time;
use crate::base::simulation::Moment;
use crate::server::harness::{
    Answer, Call, FileReader, Files, GitClient, Settings, TestGateway, TestToken, Visitor,
};
use crate::store::Wiki;

/// Nothing is sent to this mail server: the test takes the letters out of the queue.
const MORE_CONFIG: &str = "pause_after_days = 1\n\
    [mail]\nhost = \"127.0.0.1\"\nfrom = \"wiki@example.com\"\ngather_seconds = 1\n";

/// The two gateways, which serve many cases.
pub struct Worlds {
    pub gateways: [TestGateway; 2],
    pub wiki_count: usize,
    /// Whether one gateway took a request that the other refused, so that their counters may no
    /// longer agree.
    pub have_diverged: bool,
}

impl Worlds {
    pub fn start() -> Self {
        let settings = Settings { people: cast::everyone(), more_config: MORE_CONFIG.into() };
        let gateways = [(); 2].map(|()| TestGateway::start(&settings));
        Self { gateways, wiki_count: 0, have_diverged: false }
    }
}

/// What the actors hold in one world.
#[derive(Default)]
pub struct Belongings {
    pub tokens: BTreeMap<Actor, TestToken>,
    pub browsers: BTreeMap<Actor, Visitor>,
    pub git_clients: BTreeMap<Actor, GitClient>,
}

pub struct Wikis<'a> {
    pub worlds: &'a mut Worlds,
    pub slug: String,
    pub belongings: [Belongings; 2],
    /// What has happened, in lines for a person to read.
    pub story: Vec<String>,
    /// The next write crashes at this moment, in both worlds.
    pub next_crash: Option<Moment>,
    /// Whether the last write reached its crash.
    pub has_crashed: bool,
    /// When a write last reached its crash.
    pub crashed_at: Option<Time>,
    first_wiki: Wiki,
    reader: FileReader,
}

impl<'a> Wikis<'a> {
    pub fn create(worlds: &'a mut Worlds) -> Self {
        worlds.wiki_count += 1;
        let slug = format!("wiki{}", worlds.wiki_count);
        for gateway in &worlds.gateways {
            gateway.close_idle_wikis();
            gateway.create_wiki(&slug, &Actor::Owner.email(), Level::Anonymous);
        }
        let mut wikis = Self {
            first_wiki: worlds.gateways[0].wiki(&slug),
            worlds,
            slug,
            belongings: Default::default(),
            story: Vec::new(),
            next_crash: None,
            has_crashed: false,
            crashed_at: None,
            reader: FileReader::default(),
        };
        for (actor, role) in MEMBERS {
            wikis.operate(|gateway, slug| gateway.grant(slug, &actor.email(), role));
            wikis.sign_in(actor);
            wikis.make_token(actor, if role == Role::Owner { Role::Editor } else { role }, None);
        }
        wikis.make_token(Actor::Agent, Role::Editor, Some(AGENTS_FOLDER));
        wikis
    }

    pub fn now(&self) -> Time {
        self.worlds.gateways[0].now()
    }

    pub fn advance_clock(&self, span: Duration) {
        self.operate(|gateway, _| gateway.advance_clock(span));
    }

    /// Runs `job` in each world, with the gateway and the wiki's slug.
    pub fn operate<T>(&self, job: impl Fn(&TestGateway, &str) -> T) -> [T; 2] {
        self.worlds.gateways.each_ref().map(|gateway| job(gateway, &self.slug))
    }

    pub fn sign_in(&mut self, actor: Actor) {
        let browsers = self.operate(|gateway, _| Visitor::signed_in(gateway, &actor.email()));
        for (belongings, browser) in self.belongings.iter_mut().zip(browsers) {
            belongings.browsers.insert(actor, browser);
        }
    }

    pub fn make_token(&mut self, actor: Actor, role: Role, folder: Option<&str>) {
        let tokens =
            self.operate(|gateway, slug| gateway.token(slug, &actor.email(), role, folder));
        for (belongings, token) in self.belongings.iter_mut().zip(tokens) {
            belongings.tokens.insert(actor, token);
        }
    }

    /// Returns the files of the first world's wiki, as they are stored.
    pub fn stored_files(&mut self) -> Files {
        self.worlds.gateways[0].stored_files(&self.first_wiki, &mut self.reader)
    }

    /// Adds a line to the story.
    pub fn tell(&mut self, line: impl Into<String>) {
        self.story.push(format!("    {}", line.into()));
    }

    /// Sends a request in both worlds, and checks the answers.
    pub fn ask(&mut self, actor: Actor, request: &Request) -> Checked<[Answer; 2]> {
        let is_a_write = !request.method.is_safe();
        let answers =
            self.in_each_world(is_a_write, |wikis, world| wikis.send(world, actor, request));
        self.compare(actor, &request.to_call(&self.slug, 0), &answers)?;
        Ok(answers)
    }

    /// Sends a request in the first world only. It is for the model's own reads, as the owner.
    pub fn ask_the_first(&mut self, request: &Request) -> Checked<Answer> {
        let answer = self.send(0, Actor::Owner, request);
        require(answer.status.is_success(), Oracle::NoServerError, || {
            format!("the owner's read got {}: {}", answer.status, answer.text())
        })?;
        Ok(answer)
    }

    /// Runs `job` in each world. If it is a write, the crash that is planned is armed around it.
    pub fn in_each_world(
        &mut self,
        is_a_write: bool,
        job: impl Fn(&mut Sender<'_>, usize) -> Answer,
    ) -> [Answer; 2] {
        let crash = self.next_crash.take_if(|_| is_a_write);
        self.has_crashed = false;
        let answers = [0, 1].map(|world| {
            let gateway = &self.worlds.gateways[world];
            let belongings = &mut self.belongings[world];
            let mut sender = Sender { gateway, slug: &self.slug, belongings };
            let Some(moment) = crash else { return job(&mut sender, world) };
            let (answer, has_crashed) = gateway.crashing_at(moment, || job(&mut sender, world));
            self.has_crashed |= has_crashed;
            answer
        });
        if let Some(moment) = crash
            && self.has_crashed
        {
            self.crashed_at = Some(self.now());
            self.tell(format!("The gateway crashes in the next write, at {moment:?}."));
        }
        answers
    }

    pub fn sender(&mut self, world: usize) -> Sender<'_> {
        let gateway = &self.worlds.gateways[world];
        Sender { gateway, slug: &self.slug, belongings: &mut self.belongings[world] }
    }

    fn send(&mut self, world: usize, actor: Actor, request: &Request) -> Answer {
        self.sender(world).send(world, actor, request)
    }

    /// Checks the two answers to `call`, which is the request as the first world got it.
    pub fn compare(&mut self, actor: Actor, call: &Call, answers: &[Answer; 2]) -> Checked {
        let asked = format!("{} {}", call.target(), String::from_utf8_lossy(&call.body));
        let what = format!("{actor:?}: {} {}", call.method, asked.trim_end());
        if !call.method.is_safe() {
            self.tell(format!("{what} -> {}", in_short(&answers[0])));
        }
        self.compare_answers(actor, &what, answers)
    }

    /// `what` says what was asked, and by whom.
    pub fn compare_answers(&mut self, actor: Actor, what: &str, answers: &[Answer; 2]) -> Checked {
        let [first, second] = answers;
        let both =
            || format!("{what}\n  first:  {}\n  second: {}", in_full(first), in_full(second));
        let is_alike = first.status == second.status
            && GitClient::was_pushed(first) == GitClient::was_pushed(second);
        self.worlds.have_diverged |= !is_alike;
        if answers.iter().any(|answer| answer.status.is_server_error()) {
            return require(self.has_crashed && is_alike, Oracle::NoServerError, both);
        }
        if !actor.is_outside() {
            return require(is_alike, Oracle::WorldsStayAlike, both);
        }
        let has_same_content = if first.is_html() {
            // A page has a nonce and says how long ago things happened, so it is only searched.
            !is_secret(&first.text())
        } else {
            first.text_without_request_id() == second.text_without_request_id()
        };
        let is_equal = is_alike && first.location() == second.location() && has_same_content;
        require(is_equal, Oracle::SameAnswers, both)
    }
}

/// Sends requests in one world.
pub struct Sender<'a> {
    pub gateway: &'a TestGateway,
    pub slug: &'a str,
    pub belongings: &'a mut Belongings,
}

impl Sender<'_> {
    pub fn send(&mut self, world: usize, actor: Actor, request: &Request) -> Answer {
        if request.credential != Credential::Cookie {
            return self.gateway.send(&self.with_bearer(world, actor, request));
        }
        let browser = self.belongings.browsers.get_mut(&actor).unwrap();
        browser.enter_wiki(self.gateway, self.slug);
        browser.send(self.gateway, request.to_call(self.slug, world))
    }

    /// Returns the call with the actor's token, or with their session of the platform host.
    pub fn with_bearer(&self, world: usize, actor: Actor, request: &Request) -> Call {
        let call = request.to_call(self.slug, world);
        match request.credential {
            _ if actor == Actor::Anonymous => call,
            Credential::Token => call.bearer(&self.belongings.tokens[&actor].text),
            _ => call.bearer(self.belongings.browsers[&actor].session().unwrap()),
        }
    }
}

/// Describes an answer by its status, and by the reason if the request was refused.
pub fn in_short(answer: &Answer) -> String {
    let reason = answer.json()["error"].as_str().unwrap_or_default().to_owned();
    format!("{} {reason}", answer.status.as_u16()).trim_end().into()
}

/// Describes an answer by its status and the start of its text. Of a page of HTML, it quotes only
/// the title and the lines that hold a secret.
fn in_full(answer: &Answer) -> String {
    let text = answer.text();
    let is_telling = |line: &&str| !answer.is_html() || is_secret(line) || line.contains("<title");
    let lines: Vec<&str> = text.lines().filter(is_telling).map(str::trim).collect();
    let text: String = lines.join(" ").chars().take(1500).collect();
    format!("{} {}{text}", answer.status.as_u16(), answer.location().unwrap_or_default())
}
