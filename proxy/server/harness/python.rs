//! A Python with Otterwiki in it, whose workers date their commits by the test's clock.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use crate::base::clock::Time;

/// `tests/setup.sh` installs Otterwiki here.
const INSTALLED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/otterwiki");

/// A virtual environment that holds `simulated_clock.py`, and borrows the installed packages.
pub(super) struct ClockedPython {
    program: PathBuf,
    time_file: fs::File,
}

impl ClockedPython {
    pub fn install(folder: &Path, now: Time) -> Self {
        let installed = Path::new(INSTALLED).canonicalize().unwrap_or_else(|_| {
            panic!("Otterwiki is not in {INSTALLED}; run `tests/run` once to install it")
        });
        let version = fs::read_dir(installed.join("lib")).unwrap().next().unwrap().unwrap();
        let borrowed = version.path().join("site-packages");
        let packages = folder.join("lib").join(version.file_name()).join("site-packages");
        let program = folder.join("bin/python");

        fs::create_dir_all(&packages).unwrap();
        fs::create_dir(folder.join("bin")).unwrap();
        fs::copy(installed.join("pyvenv.cfg"), folder.join("pyvenv.cfg")).unwrap();
        symlink(installed.join("bin/python").canonicalize().unwrap(), &program).unwrap();
        fs::write(packages.join("simulated_clock.py"), include_str!("simulated_clock.py")).unwrap();
        let startup = format!("{}\nimport simulated_clock\n", borrowed.display());
        fs::write(packages.join("otterwiki.pth"), startup).unwrap();

        let time_file = fs::File::create(packages.join("simulated_time")).unwrap();
        let python = Self { program, time_file };
        python.set_time(now);
        python
    }

    pub fn program(&self) -> &Path {
        &self.program
    }

    /// The time is written in place, so that no worker finds the file empty. That works because
    /// its number never gets shorter.
    pub fn set_time(&self, now: Time) {
        self.time_file.write_all_at(now.0.to_string().as_bytes(), 0).unwrap();
    }
}
