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
use crate::operations::{Endpoint, Operation};
use crate::web::Refusal;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub id: &'static str,
    pub summary: &'static str,
    /// The statuses of success, then those of failure that are this route's own.
    pub statuses: &'static [u16],
    pub operation: Endpoint,
}

macro_rules! routes {
    ($($method:ident $path:literal, $operation:ident, $statuses:expr, $summary:literal;)*) => {
        /// The first that fits is taken, so `/pages/{path}` comes after its longer forms.
        pub static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| vec![$(Route {
            method: Method::$method,
            path: $path,
            id: stringify!($operation),
            summary: $summary,
            statuses: &$statuses,
            operation: Endpoint::new($operation::CALLABLE),
        }),*]);
    };
}

routes! {
    GET "/pages", ListPages, [200, 422], "List pages";
    GET "/pages/{path}/history", GetHistory, [200, 404, 422], "List a page's revisions";
    POST "/pages/{path}/rename", RenamePage, [200, 404, 409, 422],
        "Move a page or a folder with its attachments and subpages, and update the links to them";
    POST "/pages/{path}/append", AppendToPage, [200, 201, 404, 422], "Add text to a page or to a section";
    POST "/pages/{path}/restore", RestorePage, [200, 201, 404, 422], "Bring back a version, or a deleted page";
    GET "/pages/{path}/attachments", ListAttachments, [200, 404, 422], "List a page's attachments";
    POST "/pages/{path}/attachments", Upload, [201, 404, 422], "Attach a file, or replace one";
    GET "/pages/{path}/attachments/{filename}", Download, [200, 404, 422], "Fetch an attachment";
    DELETE "/pages/{path}/attachments/{filename}", DeleteAttachment, [200, 404, 422],
        "Delete an attachment";
    GET "/pages/{path}", ReadPage, [200, 404, 422], "Read a page";
    PUT "/pages/{path}", WritePage, [200, 201, 409, 422], "Create a page, or replace its text";
    PATCH "/pages/{path}", EditPage, [200, 404, 409, 422], "Replace one passage of a page";
    DELETE "/pages/{path}", DeletePage, [200, 404, 409, 422], "Delete a page and its attachments";
    GET "/batch", ReadPages, [200, 422], "Read several pages";
    POST "/batch", ChangePages, [200, 404, 409, 422], "Make several changes in one commit, or none";
    GET "/diff/{path}", GetDiff, [200, 404, 422], "Compare two revisions of a page";
    GET "/instructions", ReadInstructions, [200], "Read the owners' instructions for agents";
    GET "/proposals", ListProposals, [200, 422], "List proposals";
    GET "/proposals/{id}", ReadProposal, [200, 404, 422], "Read a proposal, with its diff and any clash";
    POST "/proposals/{id}/accept", AcceptProposal, [200, 404, 409, 422], "Accept a proposal, as a person";
    POST "/proposals/{id}/reject", RejectProposal, [200, 404, 409, 422], "Reject a proposal, or withdraw your own";
    GET "/activity", GetActivity, [200, 422], "List what each person, token and client changed";
    POST "/undo", Undo, [200, 409, 422], "Take back all that one of them did since a time";
    GET "/search", Search, [200, 422], "Search by words";
    GET "/semantic-search", SemanticSearch, [200, 404, 422], "Search by meaning, where that is on";
    GET "/links", GetGraph, [200], "List every link between pages";
    GET "/links/{path}", GetLinks, [200, 422], "List the links from and to a page";
    GET "/changelog", GetChangelog, [200, 422], "List the wiki's latest commits";
}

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
