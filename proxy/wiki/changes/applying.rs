//! Makes a change that was worked out against other text: a proposal, or the reverse of a commit.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use git2::Oid;

use super::change_set::ChangeSet;
use super::intent::Rename;
use crate::access::Key;
use crate::markdown::Text;
use crate::markdown::merge::{Clash, merge};
use crate::repository::Entry;
use crate::wiki::reading::Snapshot;
use crate::wiki::{Error, Result};

/// One file's part of it.
pub struct Wish<'a> {
    /// Where the file was, and where it is to be.
    pub from: &'a str,
    pub to: &'a str,
    pub old: Option<Oid>,
    pub new: Option<Oid>,
}

/// Why a wish was not met.
pub struct Obstacle {
    pub why: &'static str,
    pub clashes: Vec<Clash>,
}

impl Obstacle {
    pub fn because(why: &'static str) -> Self {
        Self { why, clashes: Vec::new() }
    }
}

/// Makes one wish of each removal and addition that have the same mark.
pub fn pair_up<'a, M: Eq + Hash>(
    wishes: &mut Vec<Wish<'a>>,
    of_gone: impl Fn(&Wish<'a>) -> Option<M>,
    of_added: impl Fn(&Wish<'a>) -> Option<M>,
) {
    let gone = wishes.iter().filter(|wish| wish.new.is_none());
    let mut gone: HashMap<M, _> =
        gone.filter_map(|wish| Some((of_gone(wish)?, (wish.from, wish.old)))).collect();
    let mut paired = HashSet::new();
    for wish in wishes.iter_mut().filter(|wish| wish.old.is_none()) {
        if let Some(source) = of_added(wish).and_then(|mark| gone.remove(&mark)) {
            (wish.from, wish.old) = source;
            paired.insert(wish.from);
        }
    }
    wishes.retain(|wish| wish.new.is_some() || !paired.contains(wish.from));
}

/// The same, for the files that these renames move.
pub fn pair_up_renamed(wishes: &mut Vec<Wish<'_>>, renames: &[Rename]) {
    for (old, new) in renames {
        let (old, new) = (Key::of_folder(old), Key::of_folder(new));
        let rest = |wish: &Wish<'_>, root: &Key| {
            Key::of(wish.to).within(root).map(|rest| (rest.to_owned(), wish.to.ends_with(".md")))
        };
        pair_up(wishes, |gone| rest(gone, &old), |added| rest(added, &new));
    }
}

impl Snapshot<'_> {
    /// Where a file that is gone was last moved to, or else itself.
    pub fn name_now(&self, file: &str) -> Result<String> {
        let mut file = file.to_owned();
        for _ in 0..100 {
            let last =
                self.index.touch_before(&file, i64::MAX)?.filter(|touch| touch.blob.is_none());
            let removal = last.map(|last| self.index.removal_after(&file, last.commit.number - 1));
            let Some((_, Some(next))) = removal.transpose()?.flatten() else { break };
            file = next;
        }
        Ok(file)
    }
}

impl ChangeSet<'_> {
    /// Where its file is now, and where that is to be.
    pub fn places_of(&self, Wish { from, to, old, .. }: &Wish<'_>) -> Result<(String, String)> {
        let has_moved = old.is_some() && self.get(from)?.is_none();
        let source = if has_moved { self.wiki.name_now(from)? } else { (*from).to_owned() };
        Ok((source.clone(), if from == to { source } else { (*to).to_owned() }))
    }

    /// Keeps whatever else has been done to the file, or else leaves it alone.
    pub fn apply(&mut self, wish: &Wish<'_>) -> Result<Option<Obstacle>> {
        let obstacle = |why| Ok(Some(Obstacle::because(why)));
        let (Wish { old, new, .. }, (source, target)) = (wish, self.places_of(wish)?);
        let (now, target) = (self.get(&source)?, target.as_str());
        let is_done = |there: Option<Entry>| there.map(|entry| entry.id) == *new;
        if is_done(self.get(target)?) && (source == target || now.is_none()) {
            return Ok(None);
        }
        if now.is_some_and(|entry| !entry.is_file()) {
            return obstacle("it is a symlink");
        }
        if source != target && self.get(target)?.is_some() {
            return obstacle("another page has taken the name");
        }
        let merged = match (old, now.map(|entry| entry.id), new) {
            (old, now, _) if *old == now => None,
            (None, ..) => return obstacle("it has been created by another change"),
            (_, None, _) => return obstacle("it has been deleted since"),
            (Some(old), Some(now), Some(new)) if old == new => {
                return self.put(&source, target, Some(now));
            }
            (Some(old), Some(now), Some(new)) if target.ends_with(".md") => {
                let texts = [self.text_in(*old)?, self.text_in(*new)?, self.text_in(now)?];
                if texts.iter().any(Text::is_a_guess) {
                    return obstacle("it is not UTF-8, and has been changed since");
                }
                match combine(&texts[0].content, &texts[1].content, &texts[2].content)? {
                    Ok(text) => Some(text),
                    Err(clashes) => {
                        return Ok(Some(Obstacle {
                            why: "the same lines have been changed since",
                            clashes,
                        }));
                    }
                }
            }
            _ => return obstacle("it has been changed since"),
        };
        let new = merged.map(|text| self.hold(text.into())).transpose()?.or(*new);
        self.put(&source, target, new)
    }

    fn put(&mut self, source: &str, target: &str, blob: Option<Oid>) -> Result<Option<Obstacle>> {
        let old = self.get(source)?;
        self.set(source, None);
        self.set(target, blob.map(|id| old.map_or(Entry::file(id), |old| Entry { id, ..old })));
        Ok(None)
    }
}

/// Two additions at the end do not clash: `theirs` comes first.
pub fn combine(
    base: &str,
    ours: &str,
    theirs: &str,
) -> Result<std::result::Result<String, Vec<Clash>>> {
    let [base, ours, theirs] = [base, ours, theirs].map(|text| match text {
        _ if text.is_empty() || text.ends_with('\n') => text.to_owned(),
        _ => format!("{text}\n"),
    });
    if let Some((added, theirs_added)) = ours.strip_prefix(&base).zip(theirs.strip_prefix(&base)) {
        return Ok(Ok(if theirs_added.starts_with(added) || theirs_added.ends_with(added) {
            theirs
        } else {
            format!("{theirs}{added}")
        }));
    }
    let merged = merge(&base, &ours, &theirs).map_err(Error::Failed)?;
    Ok(if merged.clashes.is_empty() { Ok(merged.text) } else { Err(merged.clashes) })
}
