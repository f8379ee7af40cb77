//! The pages on which an owner manages one wiki.

use askama::Template;
use axum::response::Response;

use super::View;
use crate::access::plans::{self, Feature, Plan};
use crate::access::{Area, Flags, Level, Role, Visibility};
use crate::dashboard::operations::audit::{Log, WikiAudit};
use crate::dashboard::operations::domains::{Domains, ListDomains};
use crate::dashboard::operations::mirror::{GetMirror, Shown};
use crate::dashboard::operations::protection::{ListProtections, ListShares, Shares};
use crate::dashboard::operations::sharing::{Explain, Explained, ListGrants, Sharing};
use crate::dashboard::operations::tokens::{ListTokens, Tokens};
use crate::dashboard::operations::wikis::{GetSettings, GetWiki, Settings, Summary};
use crate::guard::permit::SIGNED_IN_GIT;
use crate::platform::protection::Protections;
use crate::store::{CertificateFailure, MirrorState};
use crate::web::Refusal;

async fn summary(view: &View) -> Result<Summary, Refusal> {
    Summary::find(&view.context, &view.slug()).await
}

/// Use against one limit.
struct Meter {
    what: &'static str,
    used: u64,
    limit: Option<u64>,
    show: fn(u64) -> String,
}

impl Meter {
    fn in_words(&self) -> String {
        let used = (self.show)(self.used);
        self.limit.map_or(used.clone(), |limit| format!("{used} of {}", (self.show)(limit)))
    }

    fn is_full(&self) -> bool {
        self.limit.is_some_and(|limit| self.used >= limit)
    }
}

/// Something to copy.
struct Line {
    title: &'static str,
    note: &'static str,
    text: String,
}

/// With no token, only the ways in that sign their user in.
fn lines(wiki: &Summary, plan: &Plan, token: Option<&str>) -> Vec<Line> {
    let (slug, url) = (&wiki.slug, &wiki.url);
    let line = |title, note, text| Line { title, note, text };
    let claude = format!("claude mcp add --transport http {slug} {url}/mcp");
    let Some(token) = token else {
        return vec![
            line(
                "Any MCP client",
                "Paste this into Claude, ChatGPT, VS Code or Cursor.",
                format!("{url}/mcp"),
            ),
            line("Claude Code", "", claude),
        ];
    };
    let header = format!("Authorization: Bearer {token}");
    let server = serde_json::json!({ "type": "http", "url": format!("{url}/mcp"), "headers": { "Authorization": format!("Bearer {token}") } });
    let remote = url.replacen("://", &format!("://token:{token}@"), 1);
    let git_note =
        if plan.has(Feature::GitPush) { "" } else { "This wiki's plan has no git push." };
    let git = if wiki.visibility == Visibility::Public { SIGNED_IN_GIT } else { "/.git" };
    let mut lines = vec![
        line("Claude Code", "", format!("{claude} --header \"{header}\"")),
        line(
            "Other MCP clients",
            "For the client's JSON settings.",
            format!("{{\"mcpServers\": {{\"{slug}\": {server}}}}}"),
        ),
        line("curl", "", format!("curl -H \"{header}\" {url}/api/v1/pages")),
        line("git", git_note, format!("git clone {remote}{git} {slug}")),
    ];
    if !plan.has(Feature::RestApi) {
        lines[2] = line(
            "curl",
            "This wiki's plan has no REST API.",
            format!("curl -H \"{header}\" {url}/Home/source?raw"),
        );
    }
    lines
}

#[derive(Template)]
#[template(path = "overview.html")]
struct OverviewPage<'a> {
    view: &'a View,
    wiki: Summary,
    plan: Plan,
    meters: Vec<Meter>,
    certificate_failures: Vec<CertificateFailure>,
    lines: Vec<Line>,
}

pub async fn overview(view: &View) -> Result<Response, Refusal> {
    let found = view.get(GetWiki { slug: view.slug() }).await?;
    let (wiki, plan, number) = (found.wiki, found.plan, |count: u64| count.to_string());
    let meter = |what, used, limit, show| Meter { what, used, limit, show };
    let mut meters =
        vec![meter("Collaborators", found.collaborators, plan.collaborators, number as fn(_) -> _)];
    if let Some(used) = found.usage {
        meters.push(meter("Pages", used.pages, plan.pages, number));
        meters.push(meter(
            "Attachments",
            used.attachments_bytes,
            plan.attachments_bytes,
            plans::size,
        ));
        meters.push(meter("Disk, with history", used.disk_bytes, plan.disk_bytes, plans::size));
    }
    view.show(&OverviewPage {
        view,
        lines: lines(&wiki, &plan, None),
        wiki,
        plan,
        meters,
        certificate_failures: found.certificate_failures,
    })
}

#[derive(Template)]
#[template(path = "secret.html")]
struct SecretPage<'a> {
    view: &'a View,
    wiki: Summary,
    token: &'a str,
    is_new_wiki: bool,
    lines: Vec<Line>,
}

pub async fn secret(
    view: &View,
    slug: &str,
    token: &str,
    is_new_wiki: bool,
) -> Result<Response, Refusal> {
    let (wiki, plan) = Summary::with_plan(&view.context, slug).await?;
    view.show(&SecretPage {
        view,
        lines: lines(&wiki, &plan, Some(token)),
        wiki,
        token,
        is_new_wiki,
    })
}

#[derive(Template)]
#[template(path = "sharing.html")]
struct SharingPage<'a> {
    view: &'a View,
    wiki: Summary,
    sharing: Sharing,
    settings: Settings,
    explained: Option<Result<Explained, Refusal>>,
}

pub async fn sharing(view: &View) -> Result<Response, Refusal> {
    let explained = match view.fields.get("who") {
        Some(who) => Some(
            view.get(Explain {
                slug: view.slug(),
                who: who.into(),
                path: Some(view.query("path").into()),
            })
            .await,
        ),
        None => None,
    };
    view.show(&SharingPage {
        view,
        wiki: summary(view).await?,
        sharing: view.get(ListGrants { slug: view.slug() }).await?,
        settings: view.get(GetSettings { slug: view.slug() }).await?,
        explained,
    })
}

#[derive(Template)]
#[template(path = "protection.html")]
struct ProtectionPage<'a> {
    view: &'a View,
    wiki: Summary,
    settings: Settings,
    rules: Protections,
    links: Shares,
}

impl ProtectionPage<'_> {
    /// The list called `name` in the rule of the page that the form was opened for.
    fn stored(&self, name: &str) -> String {
        let area = |path: &str| path.parse::<Area>().ok();
        let opened_for = area(self.opened_for());
        let rule = self.rules.protections.iter().find(|one| area(&one.path) == opened_for);
        rule.map(|rule| rule.typed(name)).unwrap_or_default()
    }

    fn opened_for(&self) -> &str {
        let in_the_address = if self.view.was_posted() { "" } else { self.view.query("path") };
        self.view.typed("Protect", "opened_for", in_the_address)
    }
}

pub async fn protection(view: &View) -> Result<Response, Refusal> {
    view.show(&ProtectionPage {
        view,
        wiki: summary(view).await?,
        settings: view.get(GetSettings { slug: view.slug() }).await?,
        rules: view.get(ListProtections { slug: view.slug() }).await?,
        links: view.get(ListShares { slug: view.slug() }).await?,
    })
}

const RIGHTS: [(Flags, &str); 5] = [
    (Flags::READ, "read"),
    (Flags::PROPOSE, "propose changes"),
    (Flags::WRITE, "edit pages"),
    (Flags::UPLOAD, "upload files"),
    (Flags::ADMIN, "manage the wiki"),
];

fn abilities(flags: &Flags) -> String {
    let words: Vec<_> =
        RIGHTS.iter().filter(|right| flags.contains(right.0)).map(|right| right.1).collect();
    match words.split_last() {
        None => "has no access".into(),
        Some((only, [])) => format!("can {only}"),
        Some((last, others)) => format!("can {} and {last}", others.join(", ")),
    }
}

#[derive(Template)]
#[template(path = "tokens.html")]
struct TokensPage<'a> {
    view: &'a View,
    wiki: Summary,
    list: Tokens,
    lines: Vec<Line>,
}

pub async fn tokens(view: &View) -> Result<Response, Refusal> {
    let list = view.get(ListTokens { slug: view.slug() }).await?;
    let (wiki, plan) = Summary::with_plan(&view.context, &view.slug()).await?;
    view.show(&TokensPage { view, lines: lines(&wiki, &plan, None), wiki, list })
}

#[derive(Template)]
#[template(path = "settings.html")]
struct SettingsPage<'a> {
    view: &'a View,
    wiki: Summary,
    plan: Plan,
    domains: Domains,
    settings: Settings,
    /// Whom the wiki can be given to.
    heirs: Vec<crate::dashboard::operations::sharing::Row>,
}

pub async fn settings(view: &View) -> Result<Response, Refusal> {
    let (wiki, plan) = Summary::with_plan(&view.context, &view.slug()).await?;
    let mut heirs = view.get(ListGrants { slug: view.slug() }).await?.grants;
    heirs.retain(|row| row.name.is_some() && row.approved && !row.is_first_owner);
    let domains = view.get(ListDomains { slug: view.slug() }).await?;
    let settings = view.get(GetSettings { slug: view.slug() }).await?;
    view.show(&SettingsPage { view, wiki, plan, domains, settings, heirs })
}

#[derive(Template)]
#[template(path = "mirror.html")]
struct MirrorPage<'a> {
    view: &'a View,
    wiki: Summary,
    plan: Plan,
    mirror: Option<Shown>,
}

impl MirrorPage<'_> {
    fn stored(&self, name: &str) -> &str {
        self.mirror.as_ref().map_or("", |mirror| mirror.typed(name))
    }
}

/// Its words, and the class of its tag.
fn badge(state: &MirrorState) -> (&'static str, &'static str) {
    match state {
        MirrorState::Waiting => ("waiting", ""),
        MirrorState::InStep => ("in step", "strong"),
        MirrorState::Paused => ("paused", "warn"),
        other => (other.as_str(), "bad"),
    }
}

pub async fn mirror(view: &View) -> Result<Response, Refusal> {
    let (wiki, plan) = Summary::with_plan(&view.context, &view.slug()).await?;
    let mirror = view.get(GetMirror { slug: view.slug() }).await?.mirror;
    view.show(&MirrorPage { view, wiki, plan, mirror })
}

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage<'a> {
    view: &'a View,
    wiki: Summary,
    log: Log,
}

pub async fn audit(view: &View) -> Result<Response, Refusal> {
    let log = view
        .get(WikiAudit { slug: view.slug(), before: view.query("before").parse().ok() })
        .await?;
    view.show(&AuditPage { view, wiki: summary(view).await?, log })
}
