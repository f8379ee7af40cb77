//! Which operation each route of `/api/v1` is.

use std::sync::LazyLock;

use http::{Method, StatusCode};
use serde_json::{Map, Value};

use crate::operations::activity::GetActivity;
use crate::operations::attachments::{DeleteAttachment, Download, ListAttachments, Upload};
use crate::operations::batch::{ChangePages, ReadPages};
use crate::operations::editing::{AppendToPage, DeletePage, EditPage, WritePage};
use crate::operations::graph::{GetGraph, GetLinks};
use crate::operations::history::{GetChangelog, GetDiff, GetHistory};
use crate::operations::proposals::{AcceptProposal, ListProposals, ReadProposal, RejectProposal};
use crate::operations::reading::{ListPages, ReadInstructions, ReadPage};
use crate::operations::renaming::RenamePage;
use crate::operations::restoring::RestorePage;
use crate::operations::searching::Search;
use crate::operations::semantic::SemanticSearch;
use crate::operations::undoing::Undo;
use crate::operations::{Endpoint, WikiCall};
use crate::web::Refusal;
use crate::web::operation::Operation;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub id: &'static str,
    pub summary: &'static str,
    /// The statuses of success, then those of failure that are this route's own.
    pub statuses: &'static [u16],
    pub operation: Endpoint,
}

/// A route's id in the OpenAPI document is the name of its operation's type.
fn route<O: Operation<WikiCall>>(
    method: Method,
    path: &'static str,
    statuses: &'static [u16],
    summary: &'static str,
) -> Route {
    let id = std::any::type_name::<O>().rsplit("::").next().unwrap_or_default();
    Route { method, path, id, summary, statuses, operation: Endpoint::of::<O>() }
}

/// The first route that fits is taken, so `/pages/{path}` comes after its longer forms.
pub static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    vec![
        route::<ListPages>(Method::GET, "/pages", &[200, 422], "List pages"),
        route::<GetHistory>(
            Method::GET,
            "/pages/{path}/history",
            &[200, 404, 422],
            "List a page's revisions",
        ),
        route::<RenamePage>(
            Method::POST,
            "/pages/{path}/rename",
            &[200, 404, 409, 422],
            "Move a page or a folder with its attachments and subpages, and update the links to them",
        ),
        route::<AppendToPage>(
            Method::POST,
            "/pages/{path}/append",
            &[200, 201, 404, 422],
            "Add text to a page or to a section",
        ),
        route::<RestorePage>(
            Method::POST,
            "/pages/{path}/restore",
            &[200, 201, 404, 422],
            "Bring back a version, or a deleted page",
        ),
        route::<ListAttachments>(
            Method::GET,
            "/pages/{path}/attachments",
            &[200, 404, 422],
            "List a page's attachments",
        ),
        route::<Upload>(
            Method::POST,
            "/pages/{path}/attachments",
            &[201, 404, 422],
            "Attach a file, or replace one",
        ),
        route::<Download>(
            Method::GET,
            "/pages/{path}/attachments/{filename}",
            &[200, 404, 422],
            "Fetch an attachment",
        ),
        route::<DeleteAttachment>(
            Method::DELETE,
            "/pages/{path}/attachments/{filename}",
            &[200, 404, 422],
            "Delete an attachment",
        ),
        route::<ReadPage>(Method::GET, "/pages/{path}", &[200, 404, 422], "Read a page"),
        route::<WritePage>(
            Method::PUT,
            "/pages/{path}",
            &[200, 201, 409, 422],
            "Create a page, or replace its text",
        ),
        route::<EditPage>(
            Method::PATCH,
            "/pages/{path}",
            &[200, 404, 409, 422],
            "Replace one passage of a page",
        ),
        route::<DeletePage>(
            Method::DELETE,
            "/pages/{path}",
            &[200, 404, 409, 422],
            "Delete a page and its attachments",
        ),
        route::<ReadPages>(Method::GET, "/batch", &[200, 422], "Read several pages"),
        route::<ChangePages>(
            Method::POST,
            "/batch",
            &[200, 404, 409, 422],
            "Make several changes in one commit, or none",
        ),
        route::<GetDiff>(
            Method::GET,
            "/diff/{path}",
            &[200, 404, 422],
            "Compare two revisions of a page",
        ),
        route::<ReadInstructions>(
            Method::GET,
            "/instructions",
            &[200],
            "Read the owners' instructions for agents",
        ),
        route::<ListProposals>(Method::GET, "/proposals", &[200, 422], "List proposals"),
        route::<ReadProposal>(
            Method::GET,
            "/proposals/{id}",
            &[200, 404, 422],
            "Read a proposal, with its diff and any clash",
        ),
        route::<AcceptProposal>(
            Method::POST,
            "/proposals/{id}/accept",
            &[200, 404, 409, 422],
            "Accept a proposal, as a person",
        ),
        route::<RejectProposal>(
            Method::POST,
            "/proposals/{id}/reject",
            &[200, 404, 409, 422],
            "Reject a proposal, or withdraw your own",
        ),
        route::<GetActivity>(
            Method::GET,
            "/activity",
            &[200, 422],
            "List what each person, token and client changed",
        ),
        route::<Undo>(
            Method::POST,
            "/undo",
            &[200, 409, 422],
            "Take back all that one of them did since a time",
        ),
        route::<Search>(Method::GET, "/search", &[200, 422], "Search by words"),
        route::<SemanticSearch>(
            Method::GET,
            "/semantic-search",
            &[200, 404, 422],
            "Search by meaning, where that is on",
        ),
        route::<GetGraph>(Method::GET, "/links", &[200], "List every link between pages"),
        route::<GetLinks>(
            Method::GET,
            "/links/{path}",
            &[200, 422],
            "List the links from and to a page",
        ),
        route::<GetChangelog>(
            Method::GET,
            "/changelog",
            &[200, 422],
            "List the wiki's latest commits",
        ),
    ]
});

/// The route, and the arguments that its path holds.
pub fn find(method: &Method, path: &str) -> Result<(&'static Route, Map<String, Value>), Refusal> {
    let method = if method == Method::HEAD { &Method::GET } else { method };
    let path = path.strip_suffix('/').unwrap_or(path);
    let mut fitting = ROUTES.iter().filter_map(|route| Some((route, route.fit(path)?))).peekable();
    if fitting.peek().is_none() {
        let hint = "/api/v1/openapi.json lists the routes.";
        return Err(Refusal::fixed(StatusCode::NOT_FOUND, "Not found", hint));
    }
    fitting.find(|(route, _)| route.method == method).ok_or(Refusal::METHOD_NOT_ALLOWED)
}

impl Route {
    fn fit(&self, mut path: &str) -> Option<Map<String, Value>> {
        let mut arguments = Map::new();
        if let Some((before, after)) = self.path.split_once("{id}") {
            let id =
                path.strip_prefix(before)?.strip_suffix(after).filter(|id| !id.contains('/'))?;
            return Some(Map::from_iter([("id".into(), id.into())]));
        }
        let Some((before, mut after)) = self.path.split_once("{path}") else {
            return (self.path == path).then_some(arguments);
        };
        if let Some(between) = after.strip_suffix("/{filename}") {
            let (rest, filename) = path.rsplit_once('/')?;
            arguments.insert("filename".into(), filename.into());
            (path, after) = (rest, between);
        }
        arguments.insert("path".into(), path.strip_prefix(before)?.strip_suffix(after)?.into());
        Some(arguments)
    }
}
