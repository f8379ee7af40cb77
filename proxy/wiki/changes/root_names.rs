//! Keeps the root wiki from gaining a page at the path of another wiki, which would hide it.

use std::collections::BTreeSet;

use super::candidate::{Before, Effect};
use super::write_context::WriteContext;
use crate::access::PathKey;
use crate::base::names::Slug;
use crate::store::Db;
use crate::wiki::{Error, Result};

pub(super) fn check(
    writer: &WriteContext,
    before: &Before<'_>,
    effects: &[Effect<'_>],
) -> Result<()> {
    let config = &writer.config;
    if !config.has_wikis_at_paths || config.root_wiki.as_ref() != Some(&writer.permit.wiki().slug) {
        return Ok(());
    }
    let added = effects.iter().filter(|effect| effect.new_size.is_some());
    let top_names: BTreeSet<&str> =
        added.filter_map(|effect| effect.path.split('/').next()).collect();
    let mut slugs = Vec::new();
    for name in top_names {
        // What is there already can still be edited, and moved out of the way.
        let is_there_already = match before.head {
            Some(head) => before.objects.entry(head, name)?.is_some(),
            None => false,
        };
        if !is_there_already && let Ok(slug) = PathKey::of(name).as_str().parse::<Slug>() {
            slugs.push(slug);
        }
    }
    if slugs.is_empty() {
        return Ok(());
    }
    let first_taken = move |db: &Db<'_>| {
        for slug in slugs {
            if db.is_slug_in_use(&slug)? {
                return Ok(Some(slug));
            }
        }
        Ok(None)
    };
    match writer.outside.read(first_taken)? {
        Some(slug) => Err(Error::Invalid(format!(
            "{} is the address of a wiki, which would hide this page. Choose another name.",
            config.own_url_of(&slug)
        ))),
        None => Ok(()),
    }
}
