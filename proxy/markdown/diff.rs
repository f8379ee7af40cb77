//! The difference between two texts, in git's unified form and without its header.

pub fn unified(old: &str, new: &str) -> anyhow::Result<String> {
    let mut options = git2::DiffOptions::new();
    options.force_text(true).context_lines(2);
    let mut patch =
        git2::Patch::from_buffers(old.as_bytes(), None, new.as_bytes(), None, Some(&mut options))?;
    let mut text = String::new();
    patch.print(&mut |_, _, line| {
        match line.origin() {
            'H' => {}
            sign @ ('+' | '-' | ' ') => text.push(sign),
            _ => return true,
        }
        text.push_str(String::from_utf8_lossy(line.content()).trim_end_matches('\n'));
        text.push('\n');
        true
    })?;
    Ok(text)
}
