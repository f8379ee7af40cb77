//! What commands print.

use std::fmt::Display;
use std::io::Write;

use serde_json::Value;

/// Prints a line. Unlike `println!`, this does not panic when the reader has gone, as `head` does.
pub fn say(line: impl Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

#[derive(clap::Args)]
pub struct Listing {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Listing {
    /// Prints the rows whole as JSON, or their `columns` as a table.
    pub fn print(&self, rows: &[Value], columns: &[&str]) {
        if self.json {
            say(format!("{:#}", Value::from(rows)));
        } else {
            print_table(rows, columns);
        }
    }
}

fn print_table(rows: &[Value], columns: &[&str]) {
    let headings = columns.iter().map(|name| name.replace('_', " ").to_uppercase()).collect();
    let mut lines: Vec<Vec<String>> = vec![headings];
    for row in rows {
        lines.push(columns.iter().map(|name| cell(&row[name])).collect());
    }
    let width_of =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..columns.len()).map(width_of).collect();
    for line in &lines {
        let padded = line.iter().zip(&widths).map(|(text, width)| format!("{text:width$}  "));
        say(padded.collect::<String>().trim_end());
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Bool(true) => "yes".into(),
        Value::Bool(false) => "no".into(),
        Value::String(text) => text.replace(char::is_control, " "),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}
