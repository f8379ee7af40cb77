//! Takes answers apart, and fails the test with what was there if they are not as expected.

use lol_html::{HtmlRewriter, Settings, element};
use serde_json::Value;

pub trait JsonParts {
    fn text(&self) -> &str;
    fn list(&self) -> &[Value];
    /// Returns the text of this field in each item of a list.
    fn each(&self, field: &str) -> Vec<&str>;
}

impl JsonParts for Value {
    #[track_caller]
    fn text(&self) -> &str {
        let Some(text) = self.as_str() else { panic!("{self} is not a string") };
        text
    }

    #[track_caller]
    fn list(&self) -> &[Value] {
        let Some(list) = self.as_array() else { panic!("{self} is not a list") };
        list
    }

    #[track_caller]
    fn each(&self, field: &str) -> Vec<&str> {
        self.list().iter().map(|item| item[field].text()).collect()
    }
}

#[track_caller]
pub fn assert_contains(text: impl AsRef<str>, part: &str) {
    let text = text.as_ref();
    assert!(text.contains(part), "{part:?} is not in {text:.1000}");
}

#[track_caller]
pub fn assert_lacks(text: impl AsRef<str>, part: &str) {
    let text = text.as_ref();
    assert!(!text.contains(part), "{part:?} is in {text:.1000}");
}

/// Returns an attribute of each element that a CSS selector finds. Entities are not decoded.
pub fn attributes_in(page: &str, selector: &str, attribute: &str) -> Vec<String> {
    let mut values = Vec::new();
    let handler = element!(selector, |element| {
        values.push(element.get_attribute(attribute).unwrap());
        Ok(())
    });
    let settings = Settings::new().append_element_content_handler(handler);
    let mut rewriter = HtmlRewriter::new(settings, |_: &[u8]| {});
    rewriter.write(page.as_bytes()).unwrap();
    rewriter.end().unwrap();
    values
}
