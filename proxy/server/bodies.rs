//! Takes in a request's body, up to the most that its sender has a reason to send.

use std::sync::Arc;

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
use crate::web::spool::{self, Payload, Spool};
use crate::wiki::MAX_ATTACHMENT_BYTES;

/// Enough for a search form. Someone who cannot write has no reason to fill the disk.
const READER_BODY_BYTES: u64 = 64 * 1024;
/// Anyone can send one, so few are taken in at a time: in all, and from one address.
const REFUSED_SAVES: (usize, usize) = (32, 2);
/// In JSON, with room for escapes and for base64.
const PAGE_JSON_BYTES: u64 = MAX_PAGE_BYTES * 3;
const ATTACHMENT_JSON_BYTES: u64 = MAX_ATTACHMENT_BYTES * 7 / 5;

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
        body: &mut Payload,
    ) -> Result<(), Refusal> {
        // Otterwiki reads a form from a GET's body: a write that no CSRF check or lock had seen.
        if head.method.is_safe() {
            *body = Payload::None;
            return Ok(());
        }
        let can_upload = permit.flags().contains(Flags::UPLOAD);
        let limit = match permit.action() {
            Action::Save => MAX_PAGE_BYTES,
            _ if permit.wiki().upstream.is_some() => return Ok(()),
            Action::GitFetch => git::MAX_FETCH_BYTES,
            _ if permit.flags() == Flags::READ => READER_BODY_BYTES,
            Action::Change | Action::GitPush if can_upload => self.config.limits.upload_bytes,
            Action::RestUpload | Action::Mcp if can_upload => ATTACHMENT_JSON_BYTES,
            Action::RestWrite | Action::Mcp => PAGE_JSON_BYTES,
            _ => MAX_PAGE_BYTES,
        };
        *body = match Box::pin(Spool::fill(body.take_stream(), limit, &self.config.data_dir.run()))
            .await
        {
            // Only a write is that long, and its size is not what is wrong with it.
            Err(spool::Error::TooLarge(READER_BODY_BYTES)) if permit.action() == Action::Mcp => {
                return Err(permit.refusal_of(Flags::WRITE));
            }
            whole => Payload::Whole(whole?),
        };
        Ok(())
    }

    pub async fn receive_for_all_wikis(
        &self,
        visit: &Visit,
        body: &mut Payload,
    ) -> Result<Spool, Refusal> {
        let Principal::OAuth(delegate) = &visit.principal else {
            return Err(Refusal::NOT_AUTHENTICATED);
        };
        let limit = if delegate.scope > Some(Scope::Read) {
            ATTACHMENT_JSON_BYTES
        } else {
            READER_BODY_BYTES
        };
        Ok(Spool::fill(body.take_stream(), limit, &self.config.data_dir.run()).await?)
    }

    /// The text of a save that has been refused or has failed, to hand it back.
    pub async fn unsaved_edit(&self, exchange: &Exchange, body: Payload) -> Option<UnsavedEdit> {
        let target = exchange.target.as_ref().filter(|_| exchange.is_from_the_editor)?;
        match body {
            Payload::None => None,
            Payload::Whole(form) => UnsavedEdit::read(form).await,
            Payload::Stream(body) => {
                let _slot =
                    self.rates.refused_saves.acquire(target.client.address, REFUSED_SAVES)?;
                let form = Spool::fill(body, MAX_PAGE_BYTES, &self.config.data_dir.run()).await;
                UnsavedEdit::read(form.ok()?).await
            }
        }
    }
}
