//! Listing, downloading, uploading and deleting attachments: the files in a page's folder that are
//! not pages.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{More, Pagination, ProposalNotice, WikiCall};
use crate::access::Flags;
use crate::base::text;
use crate::markdown::page_path::attachment_name;
use crate::markdown::{MAX_PAGE_BYTES, Text};
use crate::search::index::{File, Page};
use crate::web::operation::Operation;
use crate::wiki::changes::WikiWriter;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::reading::open_wiki::folder_of;
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{Error, MAX_ATTACHMENT_BYTES, Result};

/// A model gets a file in parts of this size. It is a multiple of three, so that the parts' base64
/// can simply be joined.
const MAX_BYTES_FOR_A_MODEL: usize = 24_000;
/// A model gets an image of up to this size whole. Its client shows it as a picture, which costs
/// far less than its base64.
const MAX_IMAGE_BYTES_FOR_A_MODEL: usize = 750_000;

/// Whether `file`, which must be below `folder`, is an attachment of the page that has that folder.
pub(super) fn is_attachment_in(folder: &str, file: &str) -> bool {
    let name = &file[folder.len() + 1..];
    !name.contains('/') && !file.ends_with(".md")
}

/// Whether models can look at an image of this type.
pub fn is_picture(mime_type: &str) -> bool {
    matches!(mime_type, "image/png" | "image/jpeg" | "image/gif" | "image/webp")
}

fn attachments_of(wiki: &WikiReader<'_>, page: &Page) -> Result<Vec<File>> {
    let folder = folder_of(page);
    let mut files = wiki.index.files_below(folder)?;
    files.retain(|file| is_attachment_in(folder, &file.path));
    Ok(files)
}

/// Returns the page's attachment that has exactly this name, or else one whose name Otterwiki would
/// store alike.
fn find_attachment(wiki: &WikiReader<'_>, page_path: &str, name: &str) -> Result<File> {
    let mut files = attachments_of(wiki, &wiki.require(page_path)?)?;
    let mut position = files.iter().position(|file| name_of(file) == name);
    if position.is_none()
        && let Ok(stored_name) = attachment_name(name)
    {
        let is_alike =
            |file: &File| attachment_name(name_of(file)).is_ok_and(|name| name == stored_name);
        position = files.iter().position(is_alike);
    }
    match position {
        Some(position) => Ok(files.swap_remove(position)),
        None => Err(Error::NotFound(
            "The page has no such attachment. List its attachments to see their names.".into(),
        )),
    }
}

fn name_of(file: &File) -> &str {
    file.path.rsplit('/').next().unwrap_or_default()
}

fn mime_type_of(name: &str) -> String {
    mime_guess::from_path(name).first_or_octet_stream().to_string()
}

#[derive(Deserialize, JsonSchema)]
pub struct ListAttachments {
    path: String,
    #[serde(flatten)]
    pagination: Pagination,
}

#[derive(Serialize, JsonSchema)]
pub struct Attachments {
    path: String,
    attachments: Vec<Summary>,
    total: usize,
    #[serde(flatten)]
    more: More,
}

#[derive(Serialize, JsonSchema)]
struct Summary {
    filename: String,
    /// In bytes.
    size: u64,
    mime_type: String,
    last_modified: String,
}

impl Operation<WikiCall> for ListAttachments {
    type Output = Attachments;

    async fn run(self, call: &WikiCall) -> Result<Attachments> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl ListAttachments {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Attachments> {
        let page = wiki.require(&self.path)?;
        let mut files = attachments_of(wiki, &page)?;
        // A symlink that leads to no file is left out.
        files.retain(|file| file.content.is_some());
        let total = files.len();
        let (files, more) = self.pagination.window(wiki.consumer).cut(files);
        let summary = |file: &File| Summary {
            filename: name_of(file).into(),
            size: file.size,
            mime_type: mime_type_of(&file.path),
            last_modified: file.changed_at.to_string(),
        };
        let attachments = files.iter().map(summary).collect();
        Ok(Attachments { path: wiki.path_of(&page)?, attachments, total, more })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Download {
    path: String,
    filename: String,
    /// Bytes to skip: the `next_offset` of the previous answer.
    offset: Option<usize>,
}

#[derive(Serialize, JsonSchema)]
pub struct Content {
    filename: String,
    /// In base64.
    content: String,
    /// The same, if the file is text.
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<String>,
    /// Of the whole file, in bytes.
    size: u64,
    mime_type: String,
    #[serde(flatten)]
    more: More,
}

impl Operation<WikiCall> for Download {
    type Output = Content;

    async fn run(self, call: &WikiCall) -> Result<Content> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl Download {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Content> {
        let file = find_attachment(wiki, &self.path, &self.filename)?;
        if file.size > MAX_ATTACHMENT_BYTES {
            return Err(Error::Invalid("It is over 100 MiB. Fetch it by browser or git.".into()));
        }
        let Some(blob) = file.content else {
            return Err(Error::NotFound("That is a symlink to no file in the wiki.".into()));
        };
        let blob = wiki.objects.blob(blob)?;
        let mime_type = mime_type_of(&file.path);

        let offset = self.offset.unwrap_or(0);
        let rest = blob.content().get(offset..).unwrap_or_default();
        let is_shown_as_a_picture =
            is_picture(&mime_type) && offset == 0 && rest.len() <= MAX_IMAGE_BYTES_FOR_A_MODEL;
        let length = if wiki.consumer == Consumer::Model && !is_shown_as_a_picture {
            rest.len().min(MAX_BYTES_FOR_A_MODEL)
        } else {
            rest.len()
        };
        let text = part_as_text(blob.content(), offset, length, &mime_type);
        Ok(Content {
            text: text.filter(|text| !text.contains('\0')),
            filename: name_of(&file).into(),
            content: STANDARD.encode(&rest[..length]),
            size: file.size,
            mime_type,
            more: More { next_offset: (length < rest.len()).then(|| offset + length) },
        })
    }
}

/// Returns `length` bytes of `file` from `offset` on as text, or `None` if the file is not text.
fn part_as_text(file: &[u8], offset: usize, length: usize, mime_type: &str) -> Option<String> {
    if file.len() as u64 > MAX_PAGE_BYTES || is_picture(mime_type) {
        return None;
    }
    if let Ok(text) = str::from_utf8(file) {
        let start = text.floor_char_boundary(offset);
        let end = text.floor_char_boundary(offset.saturating_add(length));
        return Some(text[start..end].to_owned());
    }
    // Text in another encoding is decoded only as a whole.
    let is_whole = length == file.len();
    let claims_to_be_text = mime_type.starts_with("text/") || text::decode(file).is_utf_16;
    if is_whole && claims_to_be_text {
        return Some(Text::decode(file).content);
    }
    None
}

#[derive(Deserialize, JsonSchema)]
pub struct Upload {
    /// The path of a page that exists.
    path: String,
    /// The file's name, like `diagram.png`. An attachment of that name is replaced.
    filename: String,
    /// The file's bytes, in base64.
    content: String,
    commit_message: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Uploaded {
    filename: String,
    path: String,
    size: usize,
    mime_type: String,
    #[serde(flatten)]
    #[schemars(skip)]
    proposed: Option<ProposalNotice>,
}

impl Operation<WikiCall> for Upload {
    type Output = Uploaded;
    const NEEDS: Flags = Flags::UPLOAD;

    async fn run(self, call: &WikiCall) -> Result<Uploaded> {
        call.write(Self::NEEDS, move |wiki| self.write(wiki)).await
    }
}

impl Upload {
    fn write(&self, wiki: &WikiWriter<'_>) -> Result<Uploaded> {
        let page = wiki.require(&self.path)?;
        let filename = attachment_name(&self.filename)?;
        let Some(bytes) = decode_base64(&self.content) else {
            let why = "content is not base64. Encode the file's bytes, and send that.";
            return Err(Error::Invalid(why.into()));
        };
        let size = bytes.len();
        let max_bytes = MAX_ATTACHMENT_BYTES.min(wiki.config.limits.upload_bytes);
        if size as u64 > max_bytes {
            let why = format!("A file sent this way may hold {} MiB.", max_bytes >> 20);
            return Err(Error::Invalid(why));
        }

        let path = wiki.path_of(&page)?;
        let mut changes = ChangeSet::new(wiki);
        changes.write(&format!("{}/{filename}", folder_of(&page)), bytes)?;
        let usual_message = format!("Attach {filename} to {path}");
        let outcome = wiki.commit(changes, self.commit_message.as_deref(), &usual_message)?;
        Ok(Uploaded {
            mime_type: mime_type_of(&filename),
            filename,
            path,
            size,
            proposed: ProposalNotice::of(wiki, outcome),
        })
    }
}

/// Decodes base64 as programs really write it: in lines, unpadded, URL-safe, or as a `data:` URL.
fn decode_base64(text: &str) -> Option<Vec<u8>> {
    if let Ok(bytes) = STANDARD.decode(text) {
        return Some(bytes);
    }
    let mut data = text;
    if let Some(url) = text.strip_prefix("data:") {
        (_, data) = url.split_once(";base64,")?;
    }
    let mut data = data.replace('-', "+").replace('_', "/");
    data.retain(|c| !c.is_ascii_whitespace());
    STANDARD_NO_PAD.decode(data.trim_end_matches('=')).ok()
}

#[derive(Deserialize, JsonSchema)]
pub struct DeleteAttachment {
    path: String,
    filename: String,
    commit_message: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Deleted {
    deleted: bool,
    filename: String,
    #[serde(flatten)]
    #[schemars(skip)]
    proposed: Option<ProposalNotice>,
}

impl Operation<WikiCall> for DeleteAttachment {
    type Output = Deleted;
    const NEEDS: Flags = Flags::WRITE;

    async fn run(self, call: &WikiCall) -> Result<Deleted> {
        call.write(Self::NEEDS, move |wiki| self.write(wiki)).await
    }
}

impl DeleteAttachment {
    fn write(&self, wiki: &WikiWriter<'_>) -> Result<Deleted> {
        let file = find_attachment(wiki, &self.path, &self.filename)?;
        let mut changes = ChangeSet::new(wiki);
        changes.set(&file.path, None);
        let usual_message = format!("Delete {}", file.path);
        let outcome = wiki.commit(changes, self.commit_message.as_deref(), &usual_message)?;
        Ok(Deleted {
            deleted: !outcome.is_proposed(),
            filename: name_of(&file).to_owned(),
            proposed: ProposalNotice::of(wiki, outcome),
        })
    }
}
