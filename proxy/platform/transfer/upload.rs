//! Unpacks an archive that a user sent into something that can be imported. Nothing in it is
//! trusted.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use flate2::read::MultiGzDecoder;

use super::pages::{is_hidden, plain_files_in};
use crate::access::plans::format_size;
use crate::base::disk;
use crate::repository::{Author, Git};

pub const MAX_FILES: usize = 200_000;
const MAX_DEPTH: usize = 40;
/// tar holds a long name in memory, so what comes before a file's content is bounded too.
const MAX_TAR_HEADER_BYTES: u64 = 1 << 20;
/// How much of a file is read to tell its format. A tar's `ustar` mark ends at this offset.
const SIGNATURE_BYTES: u64 = 262;

/// All that is kept of an uploaded repository's git folder.
const KEPT_IN_GIT_DIR: [&str; 5] = ["HEAD", "objects", "packed-refs", "refs", "shallow"];

pub struct Unpacked {
    /// Otterwiki's data folder, or a repository.
    pub folder: PathBuf,
    /// The one repository in `folder` that git may open.
    pub repository: PathBuf,
    /// How many bytes the wiki's files may hold together.
    pub max_bytes: u64,
}

/// Unpacks `archive` into the new folder `to`, and fails if it holds over `max_bytes`.
pub fn unpack(mut archive: File, to: &Path, max_bytes: u64) -> Result<Unpacked> {
    fs::create_dir(to)?;
    let signature = read_signature(&mut archive)?;
    let archive = BufReader::new(archive);
    let mut unpacker = Unpacker { to, max_bytes, bytes: 0, files: 0 };
    match &signature[..] {
        [b'P', b'K', ..] => unpacker.unpack_zip(archive)?,
        [0x1f, 0x8b, ..] => unpacker.unpack_tar(MultiGzDecoder::new(archive))?,
        [.., b'u', b's', b't', b'a', b'r'] => unpacker.unpack_tar(archive)?,
        _ => bail!("the file is not a .zip, .tar.gz or .tar archive"),
    }
    let git = Git::find()?;
    let folder = skip_wrapping_folders(to)?;
    let repository = prepare_repository(&git, &folder)?;
    Ok(Unpacked { folder, repository, max_bytes })
}

fn read_signature(archive: &mut File) -> io::Result<Vec<u8>> {
    let mut signature = Vec::new();
    archive.rewind()?;
    archive.take(SIGNATURE_BYTES).read_to_end(&mut signature)?;
    archive.rewind()?;
    Ok(signature)
}

/// Goes down for as long as a folder holds nothing but one folder.
///
/// That takes it into a lone `.git` too, which is then read as a bare repository. Read as a
/// checkout, it would have every page count as deleted.
fn skip_wrapping_folders(top: &Path) -> Result<PathBuf> {
    let mut folder = top.to_owned();
    loop {
        let entries: Vec<PathBuf> =
            fs::read_dir(&folder)?.flatten().map(|entry| entry.path()).collect();
        match &entries[..] {
            [only] if only.is_dir() => folder = only.clone(),
            _ => return Ok(folder),
        }
    }
}

/// Makes the repository in `folder` safe for git to open, or makes one if there is none. Returns
/// its path.
fn prepare_repository(git: &Git, folder: &Path) -> Result<PathBuf> {
    let candidates = [folder.join("repository/.git"), folder.join(".git"), folder.to_owned()];
    let Some(git_dir) = candidates.into_iter().find(|path| path.join("HEAD").is_file()) else {
        make_repository(git, folder)?;
        return Ok(folder.to_owned());
    };
    strip_to_objects_and_refs(&git_dir)?;
    require_a_sound_repository(git, &git_dir)?;
    let is_bare = git_dir == folder;
    Ok(if is_bare { git_dir } else { git_dir.with_file_name("") })
}

struct Unpacker<'a> {
    to: &'a Path,
    max_bytes: u64,
    /// How many bytes have been unpacked so far.
    bytes: u64,
    /// How many files and folders have been counted so far.
    files: usize,
}

impl Unpacker<'_> {
    fn unpack_zip(&mut self, archive: impl Read + Seek) -> Result<()> {
        let mut archive = zip::ZipArchive::new(archive).context("the archive is damaged")?;
        for index in 0..archive.len() {
            let entry = archive.by_index(index).context(
                "the archive is damaged, has a password, or is compressed in an unusual way",
            )?;
            // macOS writes UTF-8 without saying so, and old Windows programs write backslashes.
            let name = match String::from_utf8(entry.name_raw().into()) {
                Ok(name) => name,
                Err(_) => entry.name()?.into(),
            };
            let is_file = entry.is_file() && !name.ends_with('\\');
            self.add(Path::new(&name.replace('\\', "/")), is_file.then_some(entry))?;
        }
        Ok(())
    }

    fn unpack_tar(&mut self, archive: impl Read) -> Result<()> {
        let allowance = Cell::new(0);
        let mut archive = tar::Archive::new(Metered { reader: archive, allowance: &allowance });
        let mut entries = archive.entries()?;
        loop {
            allowance.set(MAX_TAR_HEADER_BYTES);
            let Some(entry) = entries.next() else { return Ok(()) };
            let entry = entry.context("the archive is damaged")?;
            // `add` bounds the content itself.
            allowance.set(u64::MAX);
            let name = entry.path()?.into_owned();
            let is_file = entry.header().entry_type().is_file();
            self.add(&name, is_file.then_some(entry))?;
        }
    }

    /// Counts one entry, and writes it if it is a plain file, which is one that has `content`.
    /// Nothing else is made: a symlink that is committed comes back with the checkout.
    fn add(&mut self, name: &Path, content: Option<impl Read>) -> Result<()> {
        let parts: Vec<_> = name
            .components()
            .filter(|part| !matches!(part, Component::CurDir | Component::RootDir))
            .collect();
        ensure!(
            parts.len() <= MAX_DEPTH && !parts.contains(&Component::ParentDir),
            "the archive has the path {name:?}, which is too deep or leads out of it"
        );
        let file = self.to.join(PathBuf::from_iter(&parts));
        // A folder takes disk too, and need not be an entry.
        let new_folders = file.ancestors().skip(1).take_while(|folder| !folder.exists()).count();
        self.files += 1;
        if content.is_some() {
            self.files += new_folders;
        }
        ensure!(self.files <= MAX_FILES, "the archive has over {MAX_FILES} files and folders");
        let Some(content) = content else { return Ok(()) };
        // One byte more than there is room for shows that the archive is too large.
        let mut content = content.take(self.max_bytes - self.bytes + 1);
        let copied = if parts.is_empty() || parts.iter().any(is_macos_litter) {
            // The file is skipped, so its folders are not made. Its bytes still count.
            self.files -= new_folders;
            io::copy(&mut content, &mut io::sink())
        } else {
            disk::require_room(self.to, self.bytes)?;
            self.write_file(&file, &mut content)
        };
        self.bytes += copied.with_context(|| format!("cannot unpack {name:?}"))?;
        ensure!(
            self.bytes <= self.max_bytes,
            "unpacked, the archive holds over {}",
            format_size(self.max_bytes)
        );
        Ok(())
    }

    /// Writes a file, with the folders above it. Returns the number of bytes written.
    fn write_file(&self, file: &Path, content: &mut impl Read) -> io::Result<u64> {
        fs::create_dir_all(file.parent().unwrap_or(self.to))?;
        io::copy(content, &mut File::create(file)?)
    }
}

fn is_macos_litter(part: &Component<'_>) -> bool {
    let name = part.as_os_str().as_encoded_bytes();
    matches!(name, b"__MACOSX" | b".DS_Store") || name.starts_with(b"._")
}

/// A reader that fails once it has read more bytes than its allowance.
struct Metered<'a, R> {
    reader: R,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        let Some(left) = self.allowance.get().checked_sub(count as u64) else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        self.allowance.set(left);
        Ok(count)
    }
}

/// Leaves objects and refs, and nothing that could name a program or another repository.
fn strip_to_objects_and_refs(git_dir: &Path) -> Result<()> {
    for entry in fs::read_dir(git_dir)?.flatten() {
        if !KEPT_IN_GIT_DIR.iter().any(|kept| entry.file_name() == *kept) {
            remove_if_there(&entry.path())?;
        }
    }
    remove_if_there(&git_dir.join("objects/info"))?;
    fs::create_dir_all(git_dir.join("objects"))?;
    fs::create_dir_all(git_dir.join("refs"))?;
    Ok(())
}

fn remove_if_there(path: &Path) -> io::Result<()> {
    if !path.exists() {
        return Ok(());
    }
    if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
}

/// Refuses a `git_dir` that git does not take for a repository with commits. Given such a folder,
/// git would go on to look for a repository beside it.
fn require_a_sound_repository(git: &Git, git_dir: &Path) -> Result<()> {
    let mut check = git.command(git_dir);
    check.env("GIT_DIR", git_dir).env_remove("GIT_WORK_TREE");
    check.args(["rev-parse", "--verify", "--quiet", "HEAD"]);
    ensure!(
        check.output()?.status.success(),
        "the repository in the archive is damaged, or has no commits"
    );
    Ok(())
}

/// Makes a repository of a folder of pages that has no history. Hidden files are left out.
fn make_repository(git: &Git, folder: &Path) -> Result<()> {
    let mut files: Vec<String> =
        plain_files_in(folder)?.into_iter().map(|file| file.path).collect();
    files.retain(|path| !is_hidden(path));
    ensure!(
        files.iter().any(|path| path.to_lowercase().ends_with(".md")),
        "the archive has no git repository, and no .md file"
    );
    // The archive may have a folder or a file of this name that is no repository.
    if fs::remove_dir_all(folder.join(".git")).is_err() {
        let _ = fs::remove_file(folder.join(".git"));
    }
    git.init(folder)?;
    // The archive's own attributes would change the files as they are added.
    fs::create_dir_all(folder.join(".git/info"))?;
    fs::write(
        folder.join(".git/info/attributes"),
        "* -text -filter -ident -working-tree-encoding\n",
    )?;
    let list = folder.join(".git/files");
    fs::write(&list, files.join("\0"))?;
    let mut add = git.command(folder);
    add.args(["update-index", "--add", "-z", "--stdin"]).stdin(File::open(&list)?);
    ensure!(add.output()?.status.success(), "git could not add the archive's files");
    git.commit(folder, &Author::gateway(), "Add the uploaded files")
}
