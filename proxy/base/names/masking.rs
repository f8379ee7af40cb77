//! Takes email addresses out of text that someone with no grant is about to read.

/// An address in angle brackets is removed whole. Of any other address, the part before the `@`
/// stays, since that may be the only name that its owner has.
pub fn without_addresses(text: &str) -> String {
    let ends_a_word = |c: char| c.is_whitespace() || "<>()[],;\"".contains(c);
    let mut kept = String::with_capacity(text.len());
    for piece in text.split_inclusive(ends_a_word) {
        let word = piece.trim_end_matches(ends_a_word);
        match word.rsplit_once('@') {
            Some((name, domain)) if !name.is_empty() && !is_a_version(domain) => {
                let is_in_angle_brackets = kept.ends_with('<');
                if !is_in_angle_brackets {
                    kept.push_str(&name.replace('@', ""));
                }
                let separator = &piece[word.len()..];
                kept.push_str(separator);
            }
            _ => kept.push_str(piece),
        }
    }
    kept
}

/// Returns whether `text` is no domain, but what follows the `@` in `react@18.2` or `logo@2x.png`.
fn is_a_version(text: &str) -> bool {
    let after_number = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    if after_number.is_empty() {
        return true;
    }
    let has_number = after_number != text;
    let Some(extension) = after_number.strip_prefix("x.") else { return false };
    has_number && extension.trim_end_matches('.').bytes().all(|byte| byte.is_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::without_addresses;

    #[test]
    fn addresses_go_and_the_rest_stays() {
        for (text, expected) in [
            ("Reviewed-by: Ann Lee <ann@example.com>\n", "Reviewed-by: Ann Lee <>\n"),
            ("ann@example.com, (bob@example.com)", "ann, (bob)"),
            ("\"zoë@bücher.example\" and root@localhost", "\"zoë\" and root"),
            ("logo@2x.png react@18.2 @zed@163.com", "logo@2x.png react@18.2 zed"),
            ("Thanks, @ann. Meet @ noon, a@", "Thanks, @ann. Meet @ noon, a@"),
        ] {
            assert_eq!(without_addresses(text), expected);
        }
    }
}
