//! The routes below `/api/v1`, and the operation that each one runs.

use std::sync::LazyLock;

use http::{Method, StatusCode};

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
use crate::web::schema::Object;

pub struct Route {
    pub method: Method,
    /// The path below `/api/v1`. It may have `{id}`, or `{path}` and then a final `{filename}`.
    pub path: &'static str,
    /// The route's id in the OpenAPI document, which is the name of its operation's type.
    pub id: &'static str,
    pub summary: &'static str,
    /// The statuses of success, then those of failure that are this route's own.
    pub statuses: &'static [u16],
    pub operation: Endpoint,
}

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
            "Move a page or a folder with its attachments and subpages, and update the links to \
             them",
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

/// The route that a request is for.
pub struct Match {
    pub route: &'static Route,
    /// The arguments that the request's path holds.
    pub path_arguments: Object,
}

/// Finds the route of a request. `path` is the decoded path below `/api/v1`.
pub fn find(method: &Method, path: &str) -> Result<Match, Refusal> {
    let method = if method == Method::HEAD { &Method::GET } else { method };
    let path = path.strip_suffix('/').unwrap_or(path);
    let mut is_known_path = false;
    for route in ROUTES.iter() {
        let Some(path_arguments) = route.arguments_in(path) else { continue };
        if route.method == method {
            return Ok(Match { route, path_arguments });
        }
        is_known_path = true;
    }
    if is_known_path {
        return Err(Refusal::METHOD_NOT_ALLOWED);
    }
    let hint = "/api/v1/openapi.json lists the routes.";
    Err(Refusal::fixed(StatusCode::NOT_FOUND, "Not found", hint))
}

impl Route {
    /// Whether every success of this route is answered with a 201.
    pub fn always_creates(&self) -> bool {
        self.statuses[0] == StatusCode::CREATED.as_u16()
    }

    /// Returns what `path` has in place of the route's placeholders, or `None` if it does not fit
    /// the route. Only `{path}` may stand for a text with slashes.
    fn arguments_in(&self, mut path: &str) -> Option<Object> {
        let mut arguments = Object::new();
        let mut pattern = self.path;
        if let Some(shorter_pattern) = pattern.strip_suffix("/{filename}") {
            let (shorter_path, filename) = path.rsplit_once('/')?;
            arguments.insert("filename".into(), filename.into());
            pattern = shorter_pattern;
            path = shorter_path;
        }
        if let Some((before, after)) = pattern.split_once("{id}") {
            let id = path.strip_prefix(before)?.strip_suffix(after)?;
            if id.contains('/') {
                return None;
            }
            arguments.insert("id".into(), id.into());
        } else if let Some((before, after)) = pattern.split_once("{path}") {
            let page = path.strip_prefix(before)?.strip_suffix(after)?;
            arguments.insert("path".into(), page.into());
        } else if pattern != path {
            return None;
        }
        Some(arguments)
    }
}
