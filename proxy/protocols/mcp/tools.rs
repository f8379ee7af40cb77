//! The tools, and what a model is told of each.

use std::sync::{Arc, LazyLock};

use rmcp::model::ToolAnnotations;
use schemars::transform::{RecursiveTransform, Transform};

use super::connector::{Fetch, Find};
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
use crate::web::operation::Callable;
use crate::web::schema::{Object, with_single_types};

pub const SEMANTIC_SEARCH: &str = "semantic_search";

pub struct Tool {
    pub definition: rmcp::model::Tool,
    pub operation: Endpoint,
}

#[derive(Clone, Copy, PartialEq)]
enum Effect {
    Reads,
    /// Loses nothing that was there.
    Moves,
    /// Replaces or removes something, which is then only in the history.
    Destroys,
}

pub static TOOLS: LazyLock<Vec<Tool>> = LazyLock::new(|| {
    vec![
        tool(
            "search_notes",
            "Search pages",
            "Find pages by words or a question, the best first, with snippets. Word forms match. If no \
             page has every word, the result is marked partial. Start here when you do not know a path.",
            Effect::Reads,
            Callable::of::<Search>(),
        ),
        tool(
            "semantic_search",
            "Search by meaning",
            "Find the passages nearest in meaning to a question. It always returns the nearest, so \
             judge whether they answer.",
            Effect::Reads,
            Callable::of::<SemanticSearch>(),
        ),
        tool(
            "show_note",
            "Show a page",
            "Show a page to the user inside the chat, when they ask to see it. Do not repeat its text.",
            Effect::Reads,
            Callable::of::<ShowPage>(),
        ),
        tool(
            "read_note",
            "Read a page",
            "Read a page's Markdown, its links, and the revision that a write needs. A long page comes \
             in parts: pass next_offset as offset, or ask for a section.",
            Effect::Reads,
            Callable::of::<ReadPage>(),
        ),
        tool(
            "read_notes",
            "Read several pages",
            "Read several pages, each with its revision. For the rest of a long one, use read_note.",
            Effect::Reads,
            Callable::of::<ReadPages>(),
        ),
        tool(
            "list_notes",
            "List pages",
            "List pages without their text, to see how the wiki is organized.",
            Effect::Reads,
            Callable::of::<ListPages>(),
        ),
        tool(
            "get_links",
            "Get a page's links",
            "List the pages that a page links to, and those that link to it.",
            Effect::Reads,
            Callable::of::<GetLinks>(),
        ),
        tool(
            "get_history",
            "Get a page's history",
            "List who changed a page, when and why, the newest first. It works for a deleted page too.",
            Effect::Reads,
            Callable::of::<GetHistory>(),
        ),
        tool(
            "get_diff",
            "Compare revisions",
            "Show what changed in a page between two revisions.",
            Effect::Reads,
            Callable::of::<GetDiff>(),
        ),
        tool(
            "get_recent_changes",
            "Get recent changes",
            "List the wiki's latest changes, with the pages that each touched.",
            Effect::Reads,
            Callable::of::<GetChangelog>(),
        ),
        tool(
            "find_orphaned_notes",
            "Find orphaned pages",
            "List the pages that no other links to.",
            Effect::Reads,
            Callable::of::<FindOrphans>(),
        ),
        tool(
            "list_attachments",
            "List attachments",
            "List the files attached to a page.",
            Effect::Reads,
            Callable::of::<ListAttachments>(),
        ),
        tool(
            "download_attachment",
            "Download an attachment",
            "Get an attachment: as text or a picture if it is one, and in base64. A large one comes in parts.",
            Effect::Reads,
            Callable::of::<Download>(),
        ),
        tool(
            "list_proposals",
            "List proposals",
            "List changes that wait for review, and why any were rejected.",
            Effect::Reads,
            Callable::of::<ListProposals>(),
        ),
        tool(
            "search",
            "Search, for citing",
            "For ChatGPT's connectors; others use search_notes.",
            Effect::Reads,
            Find::CALLABLE,
        ),
        tool(
            "fetch",
            "Fetch, for citing",
            "Get a page by the id that search gave.",
            Effect::Reads,
            Fetch::CALLABLE,
        ),
        tool(
            "write_note",
            "Write a page",
            "Create a page, or replace all of one or a section. To replace, read it first and pass its \
             revision: what you leave out is removed.",
            Effect::Destroys,
            Callable::of::<WritePage>(),
        ),
        tool(
            "append_note",
            "Add to a page",
            "Add text to the end of a page or a section, with no need to read it. It creates a missing page.",
            Effect::Moves,
            Callable::of::<AppendToPage>(),
        ),
        tool(
            "edit_note",
            "Edit a page",
            "Replace a passage and leave the rest. old_string must be there exactly once, unless \
             replace_all is set.",
            Effect::Destroys,
            Callable::of::<EditPage>(),
        ),
        tool(
            "change_notes",
            "Change several pages",
            "Make several changes in one commit, all or nothing. Each action takes the arguments of \
             its tool, and edit needs no revision. The action replace changes old_string to new_string \
             in every page under path, or with path / in the whole wiki.",
            Effect::Destroys,
            Callable::of::<ChangePages>(),
        ),
        tool(
            "rename_note",
            "Rename a page or a folder",
            "Move a page or a folder with all that is below it, and rewrite the links to it.",
            Effect::Moves,
            Callable::of::<RenamePage>(),
        ),
        tool(
            "delete_note",
            "Delete a page",
            "Delete a page and its attachments. Subpages stay. restore_note brings it back.",
            Effect::Destroys,
            Callable::of::<DeletePage>(),
        ),
        tool(
            "restore_note",
            "Restore a page",
            "Bring back a deleted page, or an earlier version, with its attachments.",
            Effect::Destroys,
            Callable::of::<RestorePage>(),
        ),
        tool(
            "upload_attachment",
            "Upload an attachment",
            "Attach a file to a page. Link to it as /Page/Path/filename.",
            Effect::Destroys,
            Callable::of::<Upload>(),
        ),
        tool(
            "delete_attachment",
            "Delete an attachment",
            "Delete one of a page's attachments.",
            Effect::Destroys,
            Callable::of::<DeleteAttachment>(),
        ),
    ]
});

fn tool(
    name: &'static str,
    title: &str,
    description: &'static str,
    effect: Effect,
    operation: Callable<WikiCall>,
) -> Tool {
    let operation = Endpoint::new(operation);
    let annotations = ToolAnnotations::new()
        .read_only(effect == Effect::Reads)
        .destructive(effect == Effect::Destroys)
        // Any other write that is repeated is refused, or changes nothing.
        .idempotent(!matches!(name, "append_note" | "change_notes"))
        .open_world(false);
    let mut definition = rmcp::model::Tool::new(name, description, lean(operation.input(), true))
        .with_title(title)
        .with_annotations(annotations)
        .with_raw_output_schema(Arc::new(lean(operation.output(), false)));
    definition.meta = (name == widget::TOOL).then(widget::tool_meta);
    Tool { definition, operation }
}

/// A model pays for each byte of the list, and a result's field names say enough.
fn lean(schema: Object, is_input: bool) -> Object {
    let trim = |schema: &mut schemars::Schema| {
        schema.remove("minimum");
        if !is_input {
            schema.remove("description");
        }
    };
    let mut schema = schemars::Schema::from(with_single_types(schema, is_input));
    RecursiveTransform(trim).transform(&mut schema);
    std::mem::take(schema.ensure_object())
}

pub fn named(name: &str) -> Option<&'static Tool> {
    TOOLS.iter().find(|tool| tool.definition.name == name)
}
