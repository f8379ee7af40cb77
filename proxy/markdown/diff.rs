//! Shows the difference between two texts.

use git2::{DiffOptions, Patch};

/// Returns the difference in git's unified form, without the header that names the files.
pub fn unified(old: &str, new: &str) -> anyhow::Result<String> {
    let mut options = DiffOptions::new();
    options.force_text(true).context_lines(2);
    let mut patch =
        Patch::from_buffers(old.as_bytes(), None, new.as_bytes(), None, Some(&mut options))?;
    let mut text = String::new();
    // The callback returns `true` to be given the next line.
    patch.print(&mut |_, _, line| {
        match line.origin() {
            // A hunk's header has no sign before it.
            'H' => {}
            sign @ ('+' | '-' | ' ') => text.push(sign),
            // The file header, and notes about a missing final line break, are left out.
            _ => return true,
        }
        text.push_str(String::from_utf8_lossy(line.content()).trim_end_matches('\n'));
        text.push('\n');
        true
    })?;
    Ok(text)
}
