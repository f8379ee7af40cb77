//! The files in a page's folder that are not pages.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{More, Pagination, ProposalNotice, WikiCall};
use crate::access::Flags;
use crate::markdown::page_path::attachment_name;
use crate::markdown::{MAX_PAGE_BYTES, Text};
use crate::search::index::{File, Page};
use crate::web::operation::Operation;
use crate::wiki::changes::WikiWriter;
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::reading::open_wiki::folder_of;
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{Error, MAX_ATTACHMENT_BYTES, Result};

/// Multiples of three, so that the parts' base64 can simply be joined.
const BYTES_FOR_A_MODEL: usize = 24_000;
/// A client shows an image to the model as a picture, which costs far less than its base64.
const IMAGE_BYTES_FOR_A_MODEL: usize = 750_000;

pub fn of(wiki: &WikiReader<'_>, page: &Page) -> Result<Vec<File>> {
    let folder = folder_of(page);
    let mut files = wiki.index.files_below(folder)?;
    files.retain(|file| is_of(folder, &file.path));
    Ok(files)
}

/// `file` is below `folder`.
pub(super) fn is_of(folder: &str, file: &str) -> bool {
    !file[folder.len() + 1..].contains('/') && !file.ends_with(".md")
}

fn name_of(file: &File) -> &str {
    file.path.rsplit('/').next().unwrap_or_default()
}

fn mime_type(name: &str) -> String {
    mime_guess::from_path(name).first_or_octet_stream().to_string()
}

/// The kinds that models can look at.
pub fn is_picture(mime_type: &str) -> bool {
    matches!(mime_type, "image/png" | "image/jpeg" | "image/gif" | "image/webp")
}

fn find(wiki: &WikiReader<'_>, path: &str, name: &str) -> Result<File> {
    let mut files = of(wiki, &wiki.require(path)?)?;
    let exact = files.iter().position(|file| name_of(file) == name);
    let alike = || {
        let name = attachment_name(name).ok()?;
        files.iter().position(|file| attachment_name(name_of(file)).is_ok_and(|one| one == name))
    };
    let missing = "The page has no such attachment. List its attachments to see their names.";
    let position = exact.or_else(alike).ok_or_else(|| Error::NotFound(missing.into()))?;
    Ok(files.swap_remove(position))
}

#[derive(Deserialize, JsonSchema)]
pub struct ListAttachments {
    path: String,
    #[serde(flatten)]
    window: Pagination,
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
        let mut files = of(wiki, &page)?;
        files.retain(|file| file.content.is_some());
        let total = files.len();
        let (files, more) = self.window.cut(wiki.consumer, usize::MAX, files);
        let summary = |file: &File| Summary {
            filename: name_of(file).into(),
            size: file.size,
            mime_type: mime_type(&file.path),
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
        let file = find(wiki, &self.path, &self.filename)?;
        let nowhere = || Error::NotFound("That is a symlink to no file in the wiki.".into());
        if file.size > MAX_ATTACHMENT_BYTES {
            return Err(Error::Invalid("It is over 100 MiB. Fetch it by browser or git.".into()));
        }
        let blob = wiki.objects.blob(file.content.ok_or_else(nowhere)?)?;
        let (offset, mime_type) = (self.offset.unwrap_or(0), mime_type(&file.path));
        let rest = blob.content().get(offset..).unwrap_or_default();
        let is_shown =
            is_picture(&mime_type) && offset == 0 && rest.len() <= IMAGE_BYTES_FOR_A_MODEL;
        let length = match wiki.consumer {
            Consumer::Model if !is_shown => rest.len().min(BYTES_FOR_A_MODEL),
            _ => rest.len(),
        };
        let whole = Some(blob.content())
            .filter(|bytes| bytes.len() as u64 <= MAX_PAGE_BYTES && !is_picture(&mime_type));
        let text = match whole
            .map(|bytes| (str::from_utf8(bytes), encoding_rs::Encoding::for_bom(bytes)))
        {
            Some((Ok(text), _)) => Some(
                text[text.floor_char_boundary(offset)
                    ..text.floor_char_boundary(offset.saturating_add(length))]
                    .to_owned(),
            ),
            Some((_, marked))
                if length == blob.size()
                    && (marked.is_some() || mime_type.starts_with("text/")) =>
            {
                Some(Text::decode(rest).content)
            }
            _ => None,
        };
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
        let (page, filename) = (wiki.require(&self.path)?, attachment_name(&self.filename)?);
        let bytes = decode(&self.content).ok_or_else(|| {
            Error::Invalid("content is not base64. Encode the file's bytes, and send that.".into())
        })?;
        let (size, most) = (bytes.len(), MAX_ATTACHMENT_BYTES.min(wiki.config.limits.upload_bytes));
        if size as u64 > most {
            return Err(Error::Invalid(format!(
                "A file sent this way may hold {} MiB.",
                most >> 20
            )));
        }
        let (path, mut changes) = (wiki.path_of(&page)?, ChangeSet::new(wiki));
        changes.write(&format!("{}/{filename}", folder_of(&page)), bytes)?;
        let outcome = wiki.commit(
            changes,
            self.commit_message.as_deref(),
            &format!("Attach {filename} to {path}"),
        )?;
        Ok(Uploaded {
            mime_type: mime_type(&filename),
            filename,
            path,
            size,
            proposed: ProposalNotice::of(wiki, outcome),
        })
    }
}

/// As tools really write it: in lines, unpadded, URL-safe, or as a `data:` URL.
fn decode(text: &str) -> Option<Vec<u8>> {
    STANDARD.decode(text).ok().or_else(|| {
        let text = text
            .strip_prefix("data:")
            .map_or(Some(text), |url| url.split_once(";base64,").map(|(_, data)| data))?;
        let mut text = text.replace('-', "+").replace('_', "/");
        text.retain(|c| !c.is_ascii_whitespace());
        STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok()
    })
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
        let (file, mut changes) = (find(wiki, &self.path, &self.filename)?, ChangeSet::new(wiki));
        let filename = name_of(&file).to_owned();
        changes.set(&file.path, None);
        let outcome =
            wiki.commit(changes, self.commit_message.as_deref(), &format!("Delete {}", file.path))?;
        Ok(Deleted {
            deleted: !outcome.is_proposed(),
            filename,
            proposed: ProposalNotice::of(wiki, outcome),
        })
    }
}
