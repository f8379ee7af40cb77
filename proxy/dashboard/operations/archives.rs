//! Imports and downloads a whole wiki as one file. These two operations carry a file in place of
//! JSON, so they are not in the table.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use schemars::JsonSchema;
use serde::Serialize;

use super::wikis::{CreateWiki, Summary, catch_up_with_root};
use super::{Context, rights};
use crate::access::Levels;
use crate::base::clock::MINUTE;
use crate::base::erased::spawn_blocking;
use crate::base::names::{Invalid, Slug};
use crate::base::private_files::private_scratch;
use crate::config::Config;
use crate::platform::transfer::import::{Import, Source};
use crate::platform::transfer::{export, upload};
use crate::platform::{self, ActorContext, Error};
use crate::repository::sandbox::Sandbox;
use crate::store::{self, Outage, User, Wiki, WikiSettings};
use crate::web::Refusal;
use crate::web::concurrency_limit::Slot;
use crate::web::spool::Spool;

pub(super) const PATH: &str = "/api/wikis/{slug}/archive";

/// How many archives may be packed or unpacked at once.
const MAX_AT_ONCE: usize = 4;
const MAX_AT_ONCE_PER_CLIENT: usize = 2;
/// How many times `limits.upload_mib` an archive may hold once it is unpacked.
pub const MAX_GROWTH: u64 = 4;

const BUSY: Refusal = Refusal::fixed(
    StatusCode::TOO_MANY_REQUESTS,
    "Other wikis are being packed or unpacked",
    "Try again in a minute.",
);

#[derive(Serialize, JsonSchema)]
pub struct Imported {
    #[serde(flatten)]
    pub wiki: Summary,
    /// What was taken, changed and dropped.
    pub report: Vec<String>,
}

fn take_slot(context: &Context) -> Result<Slot, Refusal> {
    let limits = (MAX_AT_ONCE, MAX_AT_ONCE_PER_CLIENT);
    let slot = context.services.archives.acquire(context.client_address, limits);
    slot.ok_or_else(|| BUSY.retry_after(MINUTE))
}

/// Creates a wiki from an archive. All that can be checked without the archive is checked before
/// the archive is read, and again in the transaction that adds the wiki.
pub async fn import(
    context: &Context,
    wanted: CreateWiki,
    archive: Body,
) -> Result<Imported, Refusal> {
    let wanted = Arc::new(wanted);
    catch_up_with_root(context, None).await?;
    let check = {
        let wanted = wanted.clone();
        move |act: &ActorContext<'_>, user: &User| {
            let slug = wanted.check(act, user)?;
            // This refuses a bad name.
            wanted.changes().settings_for_new_wiki(&slug)?;
            Ok(slug)
        }
    };
    let slug = context.read(check).await?;

    let slot = take_slot(context)?;
    let config = context.services.config.clone();
    let archive = Spool::fill(archive, config.limits.upload_bytes, &config.data_dir.run()).await?;
    let prepared = spawn_blocking(move || {
        let _slot = slot;
        prepare_import(&config, &slug, archive)
    });
    let import = prepared.await.map_err(anyhow::Error::from)??;
    context.write(move |act, user| finish_import(act, user, &wanted, import)).await
}

/// Unpacks and converts an archive. It blocks.
fn prepare_import(config: &Config, slug: &Slug, archive: Spool) -> platform::Result<Import> {
    let scratch = private_scratch(&config.data_dir.run(), "upload-")?;
    let file = copy_to_file(archive, scratch.path())?;
    let max_bytes = config.limits.upload_bytes * MAX_GROWTH;
    let unpack = || upload::unpack(file, &scratch.path().join("archive"), max_bytes);
    Sandbox::default()
        .writing(scratch.path())
        .run(unpack)
        .and_then(|unpacked| Import::prepare(config, slug, Source::Upload(&unpacked)))
        .map_err(|error| import_error(error, config, scratch.path()))
}

fn copy_to_file(archive: Spool, folder: &Path) -> anyhow::Result<File> {
    let mut file = tempfile::tempfile_in(folder)?;
    std::io::copy(&mut archive.into_reader(), &mut file)?;
    Ok(file)
}

/// Blames a failure on the archive, unless the disk is full or the object storage has failed.
fn import_error(error: anyhow::Error, config: &Config, scratch: &Path) -> Error {
    if matches!(store::outage_behind(&error), Some(Outage::Storage | Outage::DiskFull)) {
        return Error::Failed(error);
    }
    // The user knows the archive's files by their own paths, and not by the server's.
    let why = format!("{error:#}")
        .replace(&scratch.display().to_string(), "")
        .replace(&config.data_dir.path().display().to_string(), "");
    Invalid(why).into()
}

fn finish_import(
    act: &ActorContext<'_>,
    user: &User,
    wanted: &CreateWiki,
    mut import: Import,
) -> platform::Result<Imported> {
    let slug = wanted.check(act, user)?;
    // The archive may suggest a name, but it does not choose who reads the wiki.
    let suggested = WikiSettings { levels: Levels::default(), ..import.settings(&slug)? };
    let settings = wanted.changes().merged_into(suggested)?;
    import.check_plan(act.config.plans.get(user.plan.as_deref()))?;
    let report = std::mem::take(&mut import.report);
    let wiki = import.finish(act, &slug, user, &settings)?;
    Ok(Imported { wiki: Summary::of(act, &wiki)?, report })
}

/// Packs a wiki for one of its owners. Their right is checked again once the archive is ready.
pub async fn download(context: &Context, slug: String) -> Result<Response, Refusal> {
    context.session()?;
    let find = {
        let slug = slug.clone();
        move |act: &ActorContext<'_>, user: &User| {
            let wiki = rights::find_managed(act, user, &slug)?;
            check_download(act, &wiki)?;
            Ok((wiki, user.clone()))
        }
    };
    let (wiki, owner) = context.read(find).await?;
    let packed_id = wiki.id;
    let disposition = format!("attachment; filename=\"{}.tar.gz\"", wiki.slug);
    let archive = pack(context, wiki, owner).await?;

    let record = move |act: &ActorContext<'_>, wiki: &Wiki| {
        check_download(act, wiki)?;
        if wiki.id != packed_id {
            return Err(Error::Conflict("that wiki has just been deleted".into()));
        }
        Ok(act.record(wiki, "wiki.export", "Downloaded it")?)
    };
    context.change_wiki(slug, record).await?;
    let headers = [(CONTENT_TYPE, "application/gzip".into()), (CONTENT_DISPOSITION, disposition)];
    Ok((headers, archive).into_response())
}

fn check_download(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<()> {
    // An operator needs a grant to read a wiki.
    if !rights::actor_owns(act, wiki) {
        return Err(Error::Refused("only an owner of this wiki can download it".into()));
    }
    if wiki.disabled {
        return Err(Error::Refused("this wiki has been disabled".into()));
    }
    if wiki.upstream.is_some() {
        return Err(Error::Conflict("the pages of this wiki are with its upstream".into()));
    }
    Ok(())
}

async fn pack(context: &Context, wiki: Wiki, owner: User) -> Result<Spool, Refusal> {
    let slot = take_slot(context)?;
    let replica = context.services.wikis.heads.fetch(&wiki, None).await?;
    let data_dir = context.config().data_dir.clone();
    let pack = move || -> anyhow::Result<Spool> {
        // The job keeps these two, since it runs to its end even if the request is dropped.
        let _slot = slot;
        let _replica = replica;
        let file = export::archive(&data_dir, &wiki, &owner)?;
        let length = file.metadata()?.len();
        Ok(Spool::File { file: file.into(), length })
    };
    Ok(spawn_blocking(pack).await.map_err(anyhow::Error::from)??)
}
