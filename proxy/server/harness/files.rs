//! The files of a commit, as plain values that a test can compare.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use git2::{FileMode, ObjectType, Oid, Repository, TreeWalkMode, TreeWalkResult};

/// The files by their paths.
pub type Files = BTreeMap<String, File>;

#[derive(Clone, Debug, PartialEq)]
pub struct File {
    /// The content, or a symlink's target.
    pub text: Rc<str>,
    pub is_symlink: bool,
}

/// What a commit does to one path.
#[derive(Clone, Debug)]
pub struct Edit {
    pub path: String,
    /// `None` removes the file.
    pub file: Option<File>,
}

impl Edit {
    pub fn write(path: &str, text: &str) -> Self {
        Self { path: path.into(), file: Some(File { text: text.into(), is_symlink: false }) }
    }

    pub fn symlink(path: &str, target: &str) -> Self {
        Self { path: path.into(), file: Some(File { text: target.into(), is_symlink: true }) }
    }

    pub fn remove(path: &str) -> Self {
        Self { path: path.into(), file: None }
    }
}

/// Reads commits, and remembers each blob's text so that the next commit costs little.
#[derive(Default)]
pub struct FileReader {
    texts: HashMap<Oid, Rc<str>>,
}

impl FileReader {
    pub fn files_at(&mut self, repo: &Repository, commit: Oid) -> Files {
        let read = |(path, entry): (String, TreeEntry)| {
            let text = self.texts.entry(entry.id).or_insert_with(|| {
                String::from_utf8_lossy(repo.find_blob(entry.id).unwrap().content()).into()
            });
            (path, File { text: text.clone(), is_symlink: entry.mode == i32::from(FileMode::Link) })
        };
        entries_at(repo, commit).into_iter().map(read).collect()
    }
}

#[derive(Clone, Copy)]
struct TreeEntry {
    id: Oid,
    mode: i32,
}

fn entries_at(repo: &Repository, commit: Oid) -> BTreeMap<String, TreeEntry> {
    let mut entries = BTreeMap::new();
    let tree = repo.find_commit(commit).unwrap().tree().unwrap();
    let note = |folder: &str, entry: &git2::TreeEntry<'_>| {
        if entry.kind() == Some(ObjectType::Blob) {
            let path = format!("{folder}{}", entry.name().unwrap());
            entries.insert(path, TreeEntry { id: entry.id(), mode: entry.filemode() });
        }
        TreeWalkResult::Ok
    };
    tree.walk(TreeWalkMode::PreOrder, note).unwrap();
    entries
}

/// Writes the tree of `commit` with `edits` made. Returns `None` if a file and a folder would have
/// the same name.
pub(super) fn edited_tree(repo: &Repository, commit: Oid, edits: &[Edit]) -> Option<Oid> {
    let mut entries = entries_at(repo, commit);
    for Edit { path, file } in edits {
        let Some(file) = file else {
            entries.remove(path);
            continue;
        };
        let mode = if file.is_symlink { FileMode::Link } else { FileMode::Blob };
        let id = repo.blob(file.text.as_bytes()).unwrap();
        entries.insert(path.clone(), TreeEntry { id, mode: mode.into() });
    }
    write_tree(repo, entries.iter().map(|(path, entry)| (path.as_str(), *entry)).collect())
}

fn write_tree(repo: &Repository, entries: Vec<(&str, TreeEntry)>) -> Option<Oid> {
    let mut tree = repo.treebuilder(None).unwrap();
    let mut folders = BTreeMap::<&str, Vec<_>>::new();
    for (path, entry) in entries {
        match path.split_once('/') {
            Some((folder, rest)) => folders.entry(folder).or_default().push((rest, entry)),
            None => {
                tree.insert(path, entry.id, entry.mode).unwrap();
            }
        }
    }
    for (name, inside) in folders {
        if tree.get(name).unwrap().is_some() {
            return None;
        }
        tree.insert(name, write_tree(repo, inside)?, FileMode::Tree.into()).unwrap();
    }
    Some(tree.write().unwrap())
}
