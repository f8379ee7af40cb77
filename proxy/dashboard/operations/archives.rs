//! A whole wiki as one file, in and out. These carry no JSON, so they are not in the table.

use std::fs::File;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use schemars::JsonSchema;
use serde::Serialize;

use super::wikis::{CreateWiki, Summary};
use super::{Context, owns};
use crate::access::Subject;
use crate::base::disk;
use crate::base::erased::spawn_blocking;
use crate::base::names::Invalid;
use crate::base::private_files::private_scratch;
use crate::platform::transfer::import::{Import, Source};
use crate::platform::transfer::{export, upload};
use crate::platform::{ActorContext, Error, users};
use crate::repository::sandbox::Sandbox;
use crate::store::{User, Wiki};
use crate::web::Refusal;
use crate::web::concurrency_limit::Slot;
use crate::web::spool::Spool;

/// In all, and for one address.
const AT_ONCE: (usize, usize) = (4, 2);
/// How many times `limits.upload_mib` an archive may hold once it is unpacked.
pub const MOST_GROWTH: u64 = 4;

#[derive(Serialize, JsonSchema)]
pub struct Imported {
    #[serde(flatten)]
    pub wiki: Summary,
    /// What was taken, changed and dropped.
    pub report: Vec<String>,
}

fn turn(context: &Context) -> Result<Slot, Refusal> {
    let busy = Refusal::fixed(
        StatusCode::TOO_MANY_REQUESTS,
        "Other wikis are being packed or unpacked",
        "Try again in a minute.",
    );
    context
        .services
        .archives
        .acquire(context.address, AT_ONCE)
        .ok_or(busy.retry_after(crate::base::clock::MINUTE))
}

/// What can be refused without the archive is, before that is read.
pub async fn import(
    context: &Context,
    wanted: CreateWiki,
    archive: Body,
) -> Result<Imported, Refusal> {
    let (wanted, config) = (Arc::new(wanted), context.services.config.clone());
    super::wikis::catch_up_with_root(context, None).await?;
    let first = wanted.clone();
    let (slug, _) = context.read(move |act, user| first.check(act, user)).await?;
    let turn = turn(context)?;
    let archive = Spool::fill(archive, config.limits.upload_bytes, &config.data_dir.run()).await?;
    let prepare = move || {
        let (_turn, most_bytes) = (turn, config.limits.upload_bytes * MOST_GROWTH);
        let scratch = private_scratch(&config.data_dir.run(), "upload-")?;
        let mut file = tempfile::tempfile_in(scratch.path())?;
        std::io::copy(&mut archive.into_reader(), &mut file)?;
        let unpack = || upload::unpack(file, &scratch.path().join("archive"), most_bytes);
        let source = Sandbox::default().writing(scratch.path()).run(unpack);
        let import =
            source.and_then(|unpacked| Import::prepare(&config, &slug, Source::Upload(&unpacked)));
        // It is the archive's fault, and the user knows its files by their own paths.
        anyhow::Ok(import.map_err(|error| {
            format!("{error:#}")
                .replace(&scratch.path().display().to_string(), "")
                .replace(&config.data_dir.path().display().to_string(), "")
        }))
    };
    let mut import =
        spawn_blocking(prepare).await.map_err(anyhow::Error::from)??.map_err(|why| {
            match disk::is_cause_of(&why) || why.contains(crate::store::NO_STORAGE) {
                true => Refusal::from(anyhow::anyhow!(why)),
                false => Error::from(Invalid(why)).into(),
            }
        })?;
    let finish = move |act: &ActorContext<'_>, user: &User| {
        let ((slug, mut settings), report) =
            (wanted.check(act, user)?, std::mem::take(&mut import.report));
        if !wanted.has_a_name() {
            settings.name = import.settings(&slug)?.name;
        }
        import.check_plan(act.config.plans.get(user.plan.as_deref()))?;
        Ok(Imported {
            wiki: Summary::of(act, &import.finish(act, &slug, user, &settings)?)?,
            report,
        })
    };
    context.write(finish).await
}

pub async fn download(context: &Context, slug: String) -> Result<Response, Refusal> {
    context.session()?;
    // An operator needs a grant to read a wiki.
    let check = |act: &ActorContext<'_>, wiki: &Wiki| match act
        .actor
        .is_some_and(|user| owns(wiki, user))
    {
        true if wiki.disabled => Err(Error::Refused("this wiki has been disabled".into())),
        true if wiki.upstream.is_some() => {
            Err(Error::Conflict("the pages of this wiki are with its upstream".into()))
        }
        true => Ok(wiki.clone()),
        false => Err(Error::Refused("only an owner of this wiki can download it".into())),
    };
    let look = move |act: &ActorContext<'_>, wiki: &Wiki| {
        Ok((
            check(act, wiki)?,
            users::find(act.db, &Subject::User(act.actor.ok_or(Error::NotAdmitted)?.id))?,
        ))
    };
    let (wiki, owner) = context.look_at(slug.clone(), look).await?;
    let (turn, data_dir, id, name) =
        (turn(context)?, context.config().data_dir.clone(), wiki.id, wiki.slug.clone());
    let replica = context.services.wikis.heads.fetch(&wiki, None).await?;
    let pack = move || -> anyhow::Result<(File, u64)> {
        let (_turn, file) = ((turn, replica), export::archive(&data_dir, &wiki, &owner)?);
        file.metadata().map(|facts| (file, facts.len())).map_err(Into::into)
    };
    let (file, length) = spawn_blocking(pack).await.map_err(anyhow::Error::from)??;
    let record = move |act: &ActorContext<'_>, wiki: &Wiki| match check(act, wiki)?.id == id {
        true => Ok(act.record(wiki, "wiki.export", "Downloaded it")?),
        false => Err(Error::Conflict("that wiki has just been deleted".into())),
    };
    context.change(slug, record).await?;
    let headers = [
        (CONTENT_TYPE, "application/gzip".into()),
        (CONTENT_DISPOSITION, format!("attachment; filename=\"{name}.tar.gz\"")),
    ];
    Ok((headers, Spool::File { file: file.into(), length }).into_response())
}
