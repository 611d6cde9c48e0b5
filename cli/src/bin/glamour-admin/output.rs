//! Printing: JSON for programs, aligned tables for people.

use std::io::{self, Write};
use std::time::{Duration, UNIX_EPOCH};

use adminserver::Failure;
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

use crate::session::Session;
use crate::shared::printable;

impl Session {
    pub(crate) fn show<T: Serialize>(
        &self,
        value: &T,
        for_people: impl FnOnce(&T) -> String,
    ) -> Result<(), Failure> {
        print(&if self.options.json {
            serde_json::to_string_pretty(value)? + "\n"
        } else {
            for_people(value)
        })
    }
}

/// A reader that has had enough, such as `head`, is no error.
fn print(text: &str) -> Result<(), Failure> {
    match io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {error}").into())
        }
        _ => Ok(()),
    }
}

pub(crate) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    columns(std::iter::once(headings.map(String::from)).chain(rows))
}

/// An empty cell shows as `-`, so that `awk` counts fields right.
pub(crate) fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let tidy = |cell: String| if cell.is_empty() { "-".into() } else { printable(&cell) };
    let rows = Vec::from_iter(rows.into_iter().map(|row| row.map(tidy)));
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let padded = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width - cell.width() + 2)));
        format!("{}\n", String::from_iter(padded).trim_end())
    };
    rows.iter().map(line).collect()
}

pub(crate) fn joined(items: impl IntoIterator<Item = impl ToString>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

/// The value as `--json` spells it, with spaces.
pub(crate) fn word(value: impl Serialize) -> String {
    serde_json::to_value(value)
        .ok()
        .and_then(|value| Some(value.as_str()?.replace('_', " ")))
        .unwrap_or_default()
}

pub(crate) fn size(bytes: Option<u64>) -> String {
    joined(bytes.map(indicatif::HumanBytes))
}

pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub(crate) fn time(seconds: u64) -> String {
    humantime::format_rfc3339_seconds(
        UNIX_EPOCH + Duration::from_secs(seconds.min(u32::MAX.into())),
    )
    .to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_is_in_them() {
        let rows = [["写真", "a\n\x1b[2J"], ["x", ""]].map(|row| row.map(String::from));
        assert_eq!(table(["N", "V"], rows), "N     V\n写真  a  [2J\nx     -\n");
    }
}
