//! The tools, and what a model is told of each.

use std::sync::{Arc, LazyLock};

use rmcp::model::ToolAnnotations;
use schemars::Schema;
use schemars::transform::{RecursiveTransform, Transform};

use super::connector::{ConnectorFetch, ConnectorSearch};
use super::widget;
use crate::operations::attachments::{DeleteAttachment, Download, ListAttachments, Upload};
use crate::operations::batch::{ChangePages, ReadPages};
use crate::operations::editing::{AppendToPage, DeletePage, EditPage, WritePage};
use crate::operations::graph::{FindOrphans, GetLinks};
use crate::operations::history::{GetChangelog, GetDiff, GetHistory};
use crate::operations::proposals::ListProposals;
use crate::operations::reading::{ListPages, ReadPage, ShowPage};
use crate::operations::renaming::RenamePage;
use crate::operations::restoring::RestorePage;
use crate::operations::searching::Search;
use crate::operations::semantic::SemanticSearch;
use crate::operations::{Endpoint, WikiCall};
use crate::web::operation::Operation;
use crate::web::schema::{Object, with_single_types};

// These are the names of the tools that get special treatment elsewhere.
pub const SEARCH: &str = "search_notes";
pub const SEMANTIC_SEARCH: &str = "semantic_search";
pub const LIST_PROPOSALS: &str = "list_proposals";
pub const CONNECTOR_SEARCH: &str = "search";
pub const CONNECTOR_FETCH: &str = "fetch";

/// What a client is told of a tool: its name, its description and its schemas.
pub type Definition = rmcp::model::Tool;

pub struct Tool {
    pub definition: Definition,
    pub operation: Endpoint,
}

impl Tool {
    pub fn name(&self) -> &str {
        &self.definition.name
    }
}

/// What a tool does to the wiki, which its annotations tell the client.
#[derive(Clone, Copy, PartialEq)]
enum Effect {
    Reads,
    /// The tool writes, but loses nothing that was there.
    AddsOrMoves,
    /// The tool replaces or removes something, which is then only in the history.
    Destroys,
}

pub static TOOLS: LazyLock<Vec<Tool>> = LazyLock::new(|| {
    vec![
        tool::<Search>(
            SEARCH,
            "Search pages",
            "Find pages by words or a question, the best first, with snippets. Word forms match. \
             If no page has every word, the result is marked partial. Start here when you do not \
             know a path.",
            Effect::Reads,
        ),
        tool::<SemanticSearch>(
            SEMANTIC_SEARCH,
            "Search by meaning",
            "Find the passages nearest in meaning to a question. It always returns the nearest, \
             so judge whether they answer.",
            Effect::Reads,
        ),
        tool::<ShowPage>(
            widget::TOOL,
            "Show a page",
            "Show a page to the user inside the chat, when they ask to see it. Do not repeat its \
             text.",
            Effect::Reads,
        ),
        tool::<ReadPage>(
            "read_note",
            "Read a page",
            "Read a page's Markdown, its links, and the revision that a write needs. A long page \
             comes in parts: pass next_offset as offset, or ask for a section.",
            Effect::Reads,
        ),
        tool::<ReadPages>(
            "read_notes",
            "Read several pages",
            "Read several pages, each with its revision. For the rest of a long one, use \
             read_note.",
            Effect::Reads,
        ),
        tool::<ListPages>(
            "list_notes",
            "List pages",
            "List pages without their text, to see how the wiki is organized.",
            Effect::Reads,
        ),
        tool::<GetLinks>(
            "get_links",
            "Get a page's links",
            "List the pages that a page links to, and those that link to it.",
            Effect::Reads,
        ),
        tool::<GetHistory>(
            "get_history",
            "Get a page's history",
            "List who changed a page, when and why, the newest first. It works for a deleted page \
             too.",
            Effect::Reads,
        ),
        tool::<GetDiff>(
            "get_diff",
            "Compare revisions",
            "Show what changed in a page between two revisions.",
            Effect::Reads,
        ),
        tool::<GetChangelog>(
            "get_recent_changes",
            "Get recent changes",
            "List the wiki's latest changes, with the pages that each touched.",
            Effect::Reads,
        ),
        tool::<FindOrphans>(
            "find_orphaned_notes",
            "Find orphaned pages",
            "List the pages that no other links to.",
            Effect::Reads,
        ),
        tool::<ListAttachments>(
            "list_attachments",
            "List attachments",
            "List the files attached to a page.",
            Effect::Reads,
        ),
        tool::<Download>(
            "download_attachment",
            "Download an attachment",
            "Get an attachment: as text or a picture if it is one, and in base64. A large one \
             comes in parts.",
            Effect::Reads,
        ),
        tool::<ListProposals>(
            LIST_PROPOSALS,
            "List proposals",
            "List changes that wait for review, and why any were rejected.",
            Effect::Reads,
        ),
        tool::<ConnectorSearch>(
            CONNECTOR_SEARCH,
            "Search, for citing",
            "For ChatGPT's connectors; others use search_notes.",
            Effect::Reads,
        ),
        tool::<ConnectorFetch>(
            CONNECTOR_FETCH,
            "Fetch, for citing",
            "Get a page by the id that search gave.",
            Effect::Reads,
        ),
        tool::<WritePage>(
            "write_note",
            "Write a page",
            "Create a page, or replace all of one or a section. To replace, read it first and \
             pass its revision: what you leave out is removed.",
            Effect::Destroys,
        ),
        tool::<AppendToPage>(
            "append_note",
            "Add to a page",
            "Add text to the end of a page or a section, with no need to read it. It creates a \
             missing page.",
            Effect::AddsOrMoves,
        ),
        tool::<EditPage>(
            "edit_note",
            "Edit a page",
            "Replace a passage and leave the rest. old_string must be there exactly once, unless \
             replace_all is set.",
            Effect::Destroys,
        ),
        tool::<ChangePages>(
            "change_notes",
            "Change several pages",
            "Make several changes in one commit, all or nothing. Each action takes the arguments \
             of its tool, and edit needs no revision. The action replace changes old_string to \
             new_string in every page under path, or with path / in the whole wiki.",
            Effect::Destroys,
        ),
        tool::<RenamePage>(
            "rename_note",
            "Rename a page or a folder",
            "Move a page or a folder with all that is below it, and rewrite the links to it.",
            Effect::AddsOrMoves,
        ),
        tool::<DeletePage>(
            "delete_note",
            "Delete a page",
            "Delete a page and its attachments. Subpages stay. restore_note brings it back.",
            Effect::Destroys,
        ),
        tool::<RestorePage>(
            "restore_note",
            "Restore a page",
            "Bring back a deleted page, or an earlier version, with its attachments.",
            Effect::Destroys,
        ),
        tool::<Upload>(
            "upload_attachment",
            "Upload an attachment",
            "Attach a file to a page. Link to it as /Page/Path/filename.",
            Effect::Destroys,
        ),
        tool::<DeleteAttachment>(
            "delete_attachment",
            "Delete an attachment",
            "Delete one of a page's attachments.",
            Effect::Destroys,
        ),
    ]
});

pub fn named(name: &str) -> Option<&'static Tool> {
    TOOLS.iter().find(|tool| tool.name() == name)
}

fn tool<O: Operation<WikiCall>>(
    name: &'static str,
    title: &str,
    description: &'static str,
    effect: Effect,
) -> Tool {
    let operation = Endpoint::of::<O>();
    // If any other write is repeated, it is refused or changes nothing.
    let is_idempotent = !matches!(name, "append_note" | "change_notes");
    let annotations = ToolAnnotations::new()
        .read_only(effect == Effect::Reads)
        .destructive(effect == Effect::Destroys)
        .idempotent(is_idempotent)
        .open_world(false);
    let input_schema = shorten_schema(operation.input(), true);
    let output_schema = shorten_schema(operation.output(), false);
    let mut definition = Definition::new(name, description, input_schema)
        .with_title(title)
        .with_annotations(annotations)
        .with_raw_output_schema(Arc::new(output_schema));
    if name == widget::TOOL {
        definition.meta = Some(widget::tool_meta());
    }
    Tool { definition, operation }
}

/// Drops what a model can do without, since it pays for each byte of the list of tools. A result
/// loses its descriptions too, because the names of its fields say enough.
fn shorten_schema(schema: Object, is_input: bool) -> Object {
    let trim = |schema: &mut Schema| {
        schema.remove("minimum");
        if !is_input {
            schema.remove("description");
        }
    };
    let mut schema = Schema::from(with_single_types(schema, is_input));
    RecursiveTransform(trim).transform(&mut schema);
    std::mem::take(schema.ensure_object())
}
