//! The tab that says who has access to a wiki, and why.

use askama::Template;
use axum::response::Response;

use crate::access::{Flags, Level, Role};
use crate::dashboard::operations::explain::{Explain, Explained};
use crate::dashboard::operations::sharing::{ListGrants, Sharing};
use crate::dashboard::operations::wikis::{GetSettings, Settings, Summary};
use crate::dashboard::pages::View;
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "sharing.html")]
struct SharingPage<'a> {
    view: &'a View,
    wiki: Summary,
    sharing: Sharing,
    settings: Settings,
    explained: Option<Result<Explained, Refusal>>,
}

pub async fn show(view: &View) -> Result<Response, Refusal> {
    let mut explained = None;
    if let Some(who) = view.fields.get("who") {
        let path = Some(view.field("path").into());
        explained = Some(view.get(Explain { slug: view.slug(), who: who.into(), path }).await);
    }
    view.show(&SharingPage {
        view,
        wiki: Summary::find_managed(&view.context, &view.slug()).await?,
        sharing: view.get(ListGrants { slug: view.slug() }).await?,
        settings: view.get(GetSettings { slug: view.slug() }).await?,
        explained,
    })
}

struct Right {
    flag: Flags,
    words: &'static str,
}

const RIGHTS: [Right; 5] = [
    Right { flag: Flags::READ, words: "read" },
    Right { flag: Flags::PROPOSE, words: "propose changes" },
    Right { flag: Flags::WRITE, words: "edit pages" },
    Right { flag: Flags::UPLOAD, words: "upload files" },
    Right { flag: Flags::ADMIN, words: "manage the wiki" },
];

/// Says what someone with these flags can do, as in "can read and edit pages".
fn abilities(flags: &Flags) -> String {
    let rights = RIGHTS.iter().filter(|right| flags.contains(right.flag));
    let words: Vec<&str> = rights.map(|right| right.words).collect();
    match words.split_last() {
        None => "has no access".into(),
        Some((only, [])) => format!("can {only}"),
        Some((last, others)) => format!("can {} and {last}", others.join(", ")),
    }
}
