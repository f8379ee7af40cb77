//! Turns what an operation returns into the result of a tool.

use rmcp::model::{CallToolResult, ContentBlock};
use serde_json::Value;

use crate::operations::attachments;
use crate::web::Refusal;
use crate::wiki::Error;

/// Returns a result that has `value` both as data and as JSON text. A downloaded attachment is
/// given as a picture or as its own text instead of the JSON, where it can be.
pub fn success(value: Value) -> CallToolResult {
    let attachment = picture_content(&value).or_else(|| text_file_content(&value));
    let mut result = CallToolResult::structured(value);
    if let Some(content) = attachment {
        result.content = content;
    }
    result
}

/// Returns `None` unless `download` has the whole of a picture that models can look at.
fn picture_content(download: &Value) -> Option<Vec<ContentBlock>> {
    let mime_type = download["mime_type"].as_str()?;
    let base64 = download["content"].as_str()?;
    let size = download["size"].as_u64()?;
    // Base64 has four characters for every three bytes.
    let is_whole = base64.len() as u64 == size.div_ceil(3) * 4;
    if !attachments::is_picture(mime_type) || !is_whole {
        return None;
    }
    let caption = format!("{}, {size} bytes", download["filename"]);
    Some(vec![ContentBlock::text(caption), ContentBlock::image(base64, mime_type)])
}

/// Returns `None` unless `download` has a text file, or a part of one.
fn text_file_content(download: &Value) -> Option<Vec<ContentBlock>> {
    let name = download["filename"].as_str()?;
    let text = download["text"].as_str()?;
    let size = &download["size"];
    let more = match download.get("next_offset") {
        Some(offset) => format!("; for more, give offset {offset}"),
        None => String::new(),
    };
    Some(vec![ContentBlock::text(format!("{name:?}, {size} bytes{more}:\n\n{text}"))])
}

/// Returns an error as a tool's result, and not as a protocol error, so that the model reads it.
pub fn failure(error: Error) -> CallToolResult {
    let text = match error {
        Error::Conflict { message, current_revision: Some(revision) } => {
            format!("{message} Its current revision is {revision}; read_note gives that text.")
        }
        Error::NotFound(_) | Error::Invalid(_) | Error::TooLarge(_) | Error::Conflict { .. } => {
            error.to_string()
        }
        other => Refusal::from(other).to_string(),
    };
    CallToolResult::error(vec![ContentBlock::text(text)])
}
