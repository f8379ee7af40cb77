//! Takes in a request's body, up to the most that its sender has a reason to send.

use std::sync::Arc;

use axum::body::Body;
use http::request::Parts;

use super::exchange::Exchange;
use crate::access::{Flags, Scope};
use crate::config::Config;
use crate::guard::identity::Principal;
use crate::guard::own_routes::Visit;
use crate::guard::permit::Permit;
use crate::guard::route::Action;
use crate::guard::throttle::RateLimiters;
use crate::markdown::MAX_PAGE_BYTES;
use crate::otterwiki::unsaved::UnsavedEdit;
use crate::protocols::git;
use crate::web::Refusal;
use crate::web::concurrency_limit::Capacity;
use crate::web::spool::{self, RequestBody, Spool};
use crate::wiki::MAX_ATTACHMENT_BYTES;

/// This is enough for a search form. Someone who cannot write has no reason to fill the disk.
const MAX_READER_BODY_BYTES: u64 = 64 * 1024;
// Anyone can send a save that is refused, so few of those are taken in at a time.
const MAX_REFUSED_SAVES: usize = 32;
const MAX_REFUSED_SAVES_PER_CLIENT: usize = 2;
// These two limits leave room for JSON's escapes, and for base64.
const MAX_PAGE_JSON_BYTES: u64 = MAX_PAGE_BYTES * 3;
const MAX_ATTACHMENT_JSON_BYTES: u64 = MAX_ATTACHMENT_BYTES * 7 / 5;

pub struct BodyReceiver {
    pub config: Arc<Config>,
    pub rates: Arc<RateLimiters>,
}

impl BodyReceiver {
    /// Takes in the body, if it is one that must be whole before it goes on.
    pub async fn receive(
        &self,
        permit: &Permit,
        head: &Parts,
        body: &mut RequestBody,
    ) -> Result<(), Refusal> {
        // Otterwiki reads a form from a GET's body: a write that no CSRF check or lock had seen.
        if head.method.is_safe() {
            *body = RequestBody::None;
            return Ok(());
        }
        let Some(limit) = self.limit_for(permit) else { return Ok(()) };
        let whole = match Box::pin(self.spool(body.take_stream(), limit)).await {
            // A reader's call is that long only if it is a write, and then its size is not what is
            // wrong with it.
            Err(spool::Error::TooLarge(MAX_READER_BODY_BYTES))
                if permit.action() == Action::Mcp =>
            {
                return Err(permit.refusal_for_lacking(Flags::WRITE));
            }
            outcome => outcome?,
        };
        *body = RequestBody::Whole(whole);
        Ok(())
    }

    /// Takes in the body of a call of `/app/mcp`, for which there is no permit yet.
    pub async fn receive_for_all_wikis(
        &self,
        visit: &Visit,
        body: &mut RequestBody,
    ) -> Result<Spool, Refusal> {
        let Principal::OAuth(caller) = &visit.principal else {
            return Err(Refusal::NOT_AUTHENTICATED);
        };
        let may_write = caller.scope > Some(Scope::Read);
        let limit = if may_write { MAX_ATTACHMENT_JSON_BYTES } else { MAX_READER_BODY_BYTES };
        Ok(self.spool(body.take_stream(), limit).await?)
    }

    /// Returns the text of a save that has been refused or has failed, to hand it back.
    pub async fn unsaved_edit(
        &self,
        exchange: &Exchange,
        body: RequestBody,
    ) -> Option<UnsavedEdit> {
        if !exchange.is_from_the_editor {
            return None;
        }
        let client = exchange.target.as_ref()?.client.address;
        match body {
            RequestBody::None => None,
            RequestBody::Whole(form) => UnsavedEdit::read(form).await,
            RequestBody::Stream(body) => {
                let capacity =
                    Capacity { total: MAX_REFUSED_SAVES, per_client: MAX_REFUSED_SAVES_PER_CLIENT };
                let _slot = self.rates.refused_saves.acquire(client, capacity)?;
                let form = self.spool(body, MAX_PAGE_BYTES).await.ok()?;
                UnsavedEdit::read(form).await
            }
        }
    }

    /// Returns how many bytes the body may have, or `None` if it is to be streamed to an upstream.
    fn limit_for(&self, permit: &Permit) -> Option<u64> {
        let action = permit.action();
        // A save is taken in even for an upstream, so that its text can be handed back.
        if permit.wiki().upstream.is_some() && action != Action::Save {
            return None;
        }
        let is_reader = permit.flags() == Flags::READ;
        let can_upload = permit.flags().contains(Flags::UPLOAD);
        Some(match action {
            Action::Save => MAX_PAGE_BYTES,
            Action::GitFetch => git::MAX_FETCH_BYTES,
            _ if is_reader => MAX_READER_BODY_BYTES,
            Action::Change | Action::GitPush if can_upload => self.config.limits.upload_bytes,
            Action::RestUpload | Action::Mcp if can_upload => MAX_ATTACHMENT_JSON_BYTES,
            Action::RestWrite | Action::Mcp => MAX_PAGE_JSON_BYTES,
            _ => MAX_PAGE_BYTES,
        })
    }

    async fn spool(&self, body: Body, limit: u64) -> Result<Spool, spool::Error> {
        Spool::fill(body, limit, &self.config.data_dir.run()).await
    }
}
